"""Choosing the rank by the likelihood of held-out samples."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr

from xsupcp.alerts import RankWarning, warn
from xsupcp.core.problem import Problem, Stream
from xsupcp.core.reads.protocol import Solver, among, together
from xsupcp.core.reads.scores import log_likelihoods
from xsupcp.core.results import Array
from xsupcp.core.solvers.choice import fit_ranks, fits_at_once, highest_rank
from xsupcp.covariates.tables import Covariates
from xsupcp.labels.samples import groups
from xsupcp.model.rank_selection import RankSelection
from xsupcp.workflows.options import Options, check_count
from xsupcp.workflows.runner import Runner, digest, open_runner

CrossValidation = int | float | str | None

# The usual number: each fit has most of the samples, and five can share their reads.
N_FOLDS = 5
# The ranks of the automatic search, in batches that share their reads.
BATCHES = (range(7), range(7, 14), (16, 20, 25), (32, 40, 50))
# The search ends once this many higher ranks have failed to beat the best.
PATIENCE = 2
# A higher rank must gain more than this, so that a component that does nothing is not chosen.
LEAST_GAIN = 0.05

Scores = dict[int, Array]  # the held-out log-likelihood of each rank, and its rounding: (folds, 2)


def select_rank(
    da: xr.DataArray,
    covariates: Covariates,
    sample_dim: str | Sequence[str] | None,
    ranks: Iterable[int] | None,
    cv: CrossValidation,
    options: Options,
) -> RankSelection:
    """The work of ``da.supcp.select_rank``."""
    if ranks is not None:
        if isinstance(ranks, str) or not isinstance(ranks, Iterable):
            raise TypeError(f"ranks must list the ranks to try, such as range(8), not {ranks!r}.")
        ranks = sorted({check_count("Each of ranks", rank, 0) for rank in ranks})
        if not ranks:
            raise ValueError("ranks is empty. List the ranks to try, or pass None to search.")
    if not isinstance(options.init, str):
        raise ValueError("init cannot be a model here, since a model has one rank. Leave it out.")
    with open_runner(
        da, covariates, sample_dim, options, rank=ranks or "auto", cv=str(cv)
    ) as runner:
        folds = make_folds(da, runner, cv)
        if ranks is None:
            return _conclude(*_search(runner, folds))
        return _conclude(_score(runner, folds, list(ranks)), highest_rank(runner.problem))


def choose_rank(da: xr.DataArray, runner: Runner) -> RankSelection:
    """The choice of ``rank="auto"``."""
    problem, folds = runner.problem, make_folds(da, runner, None)
    scores, limit = _search(runner, folds)
    n_training = problem.n_samples - max(fold.sum() for fold in folds)
    if _best(scores) == 0 and problem.center and n_training <= problem.design.shape[1] + 1:
        # The mean and the covariates fit such a fold exactly, so every component looks certain.
        warn(
            f"With {problem.n_samples} samples, centring leaves the folds nothing to judge the "
            "scores' variance by, so the rank was chosen on uncentred data. Pass a rank to set it "
            "yourself.",
            RankWarning,
        )
        runner.problem = replace(problem, center=False)
        scores, limit = _search(runner, folds)
        runner.problem = problem
    return _conclude(scores, limit)


def _search(runner: Runner, folds: list[Array]) -> tuple[Scores, int]:
    """Try rising ranks until the held-out likelihood has stopped rising, or a limit is reached."""
    limit = highest_rank(runner.problem.part(~max(folds, key=np.sum)))
    scores: Scores = {}
    for batch in _within(limit):
        scores |= _score(runner, folds, batch)
        if sum(rank > _best(scores) for rank in scores) >= PATIENCE:
            break
    # The steps are long at high rank, so look on both sides of the best.
    best = _best(scores)
    if higher := [rank for rank in scores if rank > best]:
        lower = max((rank for rank in scores if rank < best), default=best)
        between = [rank for rank in range(lower, min(higher)) if rank not in scores]
        if between:
            scores |= _score(runner, folds, between[:: -(-len(between) // 6)])
    return scores, limit


def _within(limit: int) -> Iterator[list[int]]:
    for batch in BATCHES:
        yield sorted({min(rank, limit) for rank in batch})
        if max(batch) >= limit:
            return


def _score(runner: Runner, folds: list[Array], ranks: list[int]) -> Scores:
    runner.progress.describe(f"choosing the rank: trying {ranks[0]} to {ranks[-1]}")
    kind = "centred" if runner.problem.center else "uncentred"
    journal = runner.problem.journal.apart(f"{kind} ranks {' '.join(map(str, ranks))}")
    table = (journal.recall() or {"held_out": np.empty((0, len(ranks), 2))})["held_out"]
    count = min(fits_at_once(runner.problem, max(ranks)), len(folds))
    problem = replace(runner.problem, budget=runner.problem.budget.shared_by(count))
    while group := folds[len(table) : len(table) + count]:
        table = np.vstack(
            [table, runner.run(together([_held_out(problem, test, ranks) for test in group]))]
        )
        journal.note({"held_out": table})
    return dict(zip(ranks, table.swapaxes(0, 1), strict=True))


def _held_out(problem: Problem, test: Array, ranks: Sequence[int]) -> Solver[Array]:
    """The log-likelihood of the samples in the mask `test`, under each rank's fit to the others."""
    fits = yield from among(fit_ranks(replace(problem.part(~test), quick=True), ranks), ~test)
    models = [fit.parameters for fit in fits]
    return (yield from among(log_likelihoods(models, problem.design[test]), test))


def _best(scores: Scores) -> int:
    totals = {rank: values.sum(axis=0) for rank, values in scores.items()}
    top = max(value for value, _ in totals.values())
    return min(rank for rank, (value, slack) in totals.items() if value + slack >= top - LEAST_GAIN)


def _conclude(scores: Scores, limit: int) -> RankSelection:
    best, ranks = _best(scores), sorted(scores)
    if best == 0 and len(ranks) > 1:
        warn(
            "Rank selection chose rank 0: no component raises the likelihood of held-out samples. "
            "Pass a rank to fit components regardless.",
            RankWarning,
        )
    elif best == ranks[-1] and len(ranks) > 1:
        advice = (
            "The data's shape allows no more."
            if best >= limit
            else "Try higher ones with select_rank(ranks=...)."
        )
        warn(
            f"The held-out likelihood was still rising at rank {best}, the highest tried. {advice}",
            RankWarning,
        )
    table = np.array([scores[rank][:, 0] for rank in ranks])
    coords = {"rank": ranks, "fold": np.arange(1, table.shape[1] + 1)}
    return RankSelection(best, xr.DataArray(table, coords, ("rank", "fold"), "log_likelihood"))


def make_folds(da: xr.DataArray, runner: Runner, cv: Any) -> list[Array]:
    """A mask of the held-out samples for each fold."""
    n = runner.problem.n_samples
    to_rows = runner.inputs.layout.to_rows  # so that the folds do not depend on the chunks
    order = to_rows(runner.problem.rng(Stream.FOLDS).permutation(n))
    if cv is None:
        labels = order % N_FOLDS
    elif isinstance(cv, str):
        labels = to_rows(np.arange(n)) if cv == "loo" else groups(da, runner.inputs.layout, cv)
    elif isinstance(cv, Integral) and not isinstance(cv, bool) and 2 <= int(cv) <= n:
        labels = order % int(cv)
    elif isinstance(cv, Real) and 0 < float(cv) < 1:
        labels = np.where(order < max(1, round(float(cv) * n)), 0, -1)
    else:
        raise ValueError(
            f"cv must be a number of folds from 2 to the {n} samples, a test fraction between 0 "
            f"and 1, 'loo', or the name of a coordinate, not {cv!r}."
        )
    if runner.checkpoint is not None:
        runner.checkpoint.claim(folds_digest=digest(labels))
    folds = [labels == label for label in np.unique(labels) if label >= 0]
    if (left := n - max(fold.sum() for fold in folds)) < 1 + runner.problem.center:
        raise ValueError(
            f"Too few samples to choose the rank: a fold would leave {left} of the {n} to train "
            "on. Pass a rank, or a cv with smaller folds."
        )
    return folds
