"""``rank="auto"``: the likelihood's rank if its residual is white, else the highest to replicate.

Held-out likelihood is right when the model is. Real residuals have structure, so that it keeps
rising, or one outlier decides it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xsupcp.alerts import RankWarning, warn
from xsupcp.core.problem import Stream
from xsupcp.core.reads.protocol import Solver, as_long_as, together
from xsupcp.core.reads.subsample import Subsample
from xsupcp.core.results import Array, Fit
from xsupcp.core.selection.whiteness import could_be_white, is_white
from xsupcp.core.solvers.choice import ENTRIES
from xsupcp.model.rank_selection import RankSelection
from xsupcp.workflows import cross_validation, replication
from xsupcp.workflows.cross_validation import HIGHEST, Choice
from xsupcp.workflows.folds import make_folds
from xsupcp.workflows.replication import FEWEST_SAMPLES, read_subsample
from xsupcp.workflows.runner import Runner


class Chosen(NamedTuple):
    """The fit at a chosen rank."""

    fit: Fit
    selection: RankSelection
    replication: Array | None = None  # of each component


def by_likelihood(da: xr.DataArray, runner: Runner, note: str = "") -> Chosen:
    """The paper's rule."""
    choice = runner.run(cross_validation.search(runner, make_folds(da, runner, None), True))
    selection = _accept(choice, note)
    return Chosen(runner.fit(selection.rank), selection)


def by_either(da: xr.DataArray, runner: Runner) -> Chosen:
    """Each rule where it holds."""
    journal = runner.problem.journal.apart("rule")
    decided = journal.recall() or {}
    if "likelihood" in decided:  # A checkpoint of format 1 had no other rule.
        return by_likelihood(da, runner)
    too_few = f"too few {'samples' if runner.problem.groups is None else 'groups'} for halves"
    if runner.problem.n_units < FEWEST_SAMPLES:
        return by_likelihood(da, runner, too_few)

    fit = None
    if decided:
        data = runner.run(read_subsample(runner))
    else:
        data, choice = _unless_structured(runner, make_folds(da, runner, None))
        if choice is not None:
            fit = runner.fit(choice.selection.rank)
            if data.problem.n_units < FEWEST_SAMPLES:
                return Chosen(fit, _accept(choice, too_few))
            if _leaves_white(data, fit):
                return Chosen(fit, _accept(choice, "the residual is white"))

    choice, found = replication.choose(runner, data)
    rank = int(decided.get("rank", choice.selection.rank))
    selection = replace(_accept(choice, "the residual is not white"), rank=rank)
    if fit is not None and fit.parameters.rank != rank:
        fit = None
        journal.forget(*ENTRIES)
    journal.note({"rank": np.array(rank)})
    fit = fit or runner.fit(rank)
    congruence = (
        found[rank].of(data.loadings(fit), data.problem.can_rotate) if rank in found else None
    )
    return Chosen(fit, selection, congruence)


def _unless_structured(runner: Runner, folds: list[Array]) -> tuple[Subsample, Choice | None]:
    """Cross-validate, unless the subsample that its first read brings could never be white."""
    is_structured = False

    def screen() -> Solver[Subsample]:
        nonlocal is_structured
        data = yield from read_subsample(runner)
        if data.problem.n_units >= FEWEST_SAMPLES:
            rng = data.problem.rng(Stream.WHITENESS)
            is_structured = not could_be_white(data.values, data.problem.shape, HIGHEST, rng)
        return data

    search = as_long_as(lambda: not is_structured, cross_validation.search(runner, folds, True))
    solvers: list[Solver] = [screen(), search]
    data, choice = runner.run(together(solvers))
    return data, None if is_structured else choice


def _leaves_white(data: Subsample, fit: Fit) -> bool:
    problem, rank = data.problem, fit.parameters.rank
    shared = problem.center * (~np.isnan(data.values)).any(axis=0).sum() + rank * sum(problem.shape)
    n_fitted = problem.n_samples * (rank + shared / fit.n_observed_samples)
    rng = problem.rng(Stream.WHITENESS, 1)
    return is_white(data.values, data.fitted(fit), problem.shape, rank, n_fitted, rng)


def _accept(choice: Choice, reason: str) -> RankSelection:
    for doubt in choice.doubts:
        warn(doubt, RankWarning)
    return replace(choice.selection, note="; ".join(filter(None, [reason, choice.selection.note])))
