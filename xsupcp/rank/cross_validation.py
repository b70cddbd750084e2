"""Choosing the rank by a criterion on held-out samples."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xsupcp.core.effort import QUICK
from xsupcp.core.problem import Problem
from xsupcp.core.reads.protocol import Solver, among, together
from xsupcp.core.results import Array
from xsupcp.core.solve import fit_ranks, fits_at_once, highest_rank
from xsupcp.model.rank_selection import RankSelection
from xsupcp.rank.criteria import LIKELIHOOD, Criterion
from xsupcp.running.runner import Runner

# The ranks of the automatic search, in batches that share their reads.
BATCHES = (range(7), range(7, 14), (16, 20, 25), (32, 40, 50))
HIGHEST = BATCHES[-1][-1]

Scores = dict[int, Array]  # what the criterion measured at each rank: (folds, its width)


class Choice(NamedTuple):
    """A choice of rank, with the warnings to give if it is accepted."""

    selection: RankSelection
    warnings: list[str]


def at_ranks(
    runner: Runner, folds: list[Array], ranks: list[int], criterion: Criterion = LIKELIHOOD
) -> Solver[Choice]:
    """The best of these ranks."""
    scores = yield from _score(runner, runner.problem, folds, ranks, criterion)
    return _conclude(scores, highest_rank(runner.problem), criterion)


def first_batch(runner: Runner, folds: list[Array]) -> Solver[Choice | None]:
    """The likelihood's choice, if it has peaked within the first batch of ranks."""
    limit = highest_rank(runner.problem.part(~max(folds, key=np.sum)))
    ranks = next(_batches_up_to(limit))
    choice = yield from at_ranks(runner, folds, ranks)
    is_all = ranks[-1] >= limit
    return choice if is_all or LIKELIHOOD.has_peaked(choice.selection.rank, ranks) else None


def search(
    runner: Runner,
    folds: list[Array],
    may_uncentre: bool = False,
    criterion: Criterion = LIKELIHOOD,
) -> Solver[Choice]:
    """The best of rising ranks. With `may_uncentre`, tiny studies may be judged uncentred."""
    problem = runner.problem
    n_training = problem.n_samples - max(fold.sum() for fold in folds)
    is_saturated = may_uncentre and problem.center and n_training <= problem.design.shape[1] + 1
    # The mean and the covariates fit such a fold exactly, so every component looks certain. That
    # shows as rank 0, unless fitted variances hide it.
    if not (is_saturated and problem.fits_noise):
        found = yield from _search(runner, problem, folds, criterion)
        if not is_saturated or found.selection.rank:
            return found
    found = yield from _search(runner, replace(problem, center=False), folds, criterion)
    found.warnings.insert(
        0,
        f"With {problem.n_samples} samples, centring leaves the folds nothing to judge the "
        "scores' variance by, so the rank was chosen on uncentred data. Pass a rank to set it "
        "yourself.",
    )
    return found


def _search(
    runner: Runner, problem: Problem, folds: list[Array], criterion: Criterion
) -> Solver[Choice]:
    """Try rising ranks until the criterion has stopped improving, or a limit is reached."""
    limit = highest_rank(problem.part(~max(folds, key=np.sum)))
    scores: Scores = {}
    for batch in _batches_up_to(limit):
        scores |= yield from _score(runner, problem, folds, batch, criterion)
        if criterion.has_peaked(_best(scores, criterion), scores):
            break
    # The steps are long at high rank, so look on both sides of the best.
    best = _best(scores, criterion)
    if higher := [rank for rank in scores if rank > best]:
        lower = max((rank for rank in scores if rank < best), default=best)
        if between := [rank for rank in range(lower, min(higher)) if rank not in scores]:
            some = between[:: -(-len(between) // 6)]
            scores |= yield from _score(runner, problem, folds, some, criterion)
    return _conclude(scores, limit, criterion)


def _batches_up_to(limit: int) -> Iterator[list[int]]:
    for batch in BATCHES:
        yield sorted({min(rank, limit) for rank in batch})
        if max(batch) >= limit:
            return


def _score(
    runner: Runner, problem: Problem, folds: list[Array], ranks: list[int], criterion: Criterion
) -> Solver[Scores]:
    runner.progress.describe(f"choosing the rank: trying {ranks[0]} to {ranks[-1]}")
    kind = "centred" if problem.center else "uncentred"
    journal = problem.journal.entry(f"{kind} ranks {' '.join(map(str, ranks))}")
    saved = journal.recall()
    table = saved["held_out"] if saved else np.empty((0, len(ranks), criterion.width))
    count = min(fits_at_once(problem, max(ranks)), len(folds))
    problem = replace(problem, budget=problem.budget.shared_by(count))
    while group := folds[len(table) : len(table) + count]:
        more = yield from together([_held_out(problem, test, ranks, criterion) for test in group])
        table = np.vstack([table, more])
        journal.note({"held_out": table})
    return dict(zip(ranks, table.swapaxes(0, 1), strict=True))


def _held_out(
    problem: Problem, test: Array, ranks: Sequence[int], criterion: Criterion
) -> Solver[Array]:
    """The criterion on the samples in the mask `test`, under each rank's fit to the others."""
    # Components that cancel predict as well as any, so a fold gets a ridge only if one is given.
    training = replace(problem.part(~test), effort=QUICK, chooses_ridge=False)
    fits = yield from among(fit_ranks(training, ranks), ~test)
    models = [fit.parameters for fit in fits]
    return (yield from criterion.measure(models, problem, test))


def _best(scores: Scores, criterion: Criterion) -> int:
    totals = {rank: criterion.merit(values.sum(axis=0)) for rank, values in scores.items()}
    top = max(value for value, _ in totals.values())
    return min(rank for rank, (value, slack) in totals.items() if value + slack >= top)


def _conclude(scores: Scores, limit: int, criterion: Criterion) -> Choice:
    best, ranks, warnings = _best(scores, criterion), sorted(scores), []
    if best == 0 and len(ranks) > 1:
        warnings.append(
            f"Rank selection chose rank 0: no component {criterion.gain}. "
            "Pass a rank to fit components regardless."
        )
    elif best == ranks[-1] and len(ranks) > 1:
        advice = (
            "The data's shape allows no more."
            if best >= limit
            else "Try higher ones with select_rank(ranks=...)."
        )
        warnings.append(f"The {criterion.trend} at rank {best}, the highest tried. {advice}")
    tables: dict[str, Any] = {
        name: by_rank([scores[rank][:, column] for rank in ranks], ranks, "fold", name)
        for name, column in criterion.shown.items()
    }
    return Choice(RankSelection(best, criterion=criterion.name, **tables), warnings)


def by_rank(rows: Any, ranks: Sequence[int], dim: str, name: str) -> xr.DataArray:
    """A table with a row for each rank, and its columns numbered along `dim`."""
    coords = {"rank": list(ranks), dim: np.arange(1, len(rows[0]) + 1)}
    return xr.DataArray(np.array(rows), coords, ("rank", dim), name)
