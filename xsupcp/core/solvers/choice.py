"""Which solver a task gets."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xsupcp.core.gaps import HasEmptySamples, NeedsExpectation
from xsupcp.core.memory import refusal
from xsupcp.core.passes import Solver, among, together
from xsupcp.core.posterior import log_likelihoods
from xsupcp.core.results import Array, Fit, Parameters
from xsupcp.core.solvers.complete import solve, solve_ranks
from xsupcp.core.solvers.em import solve_em
from xsupcp.core.solvers.missing import solve_ranks_with_gaps, solve_with_gaps
from xsupcp.core.solvers.subspace import NeedsSummary, solve_in_subspace, solve_ranks_in_subspace
from xsupcp.core.task import Task


def highest_rank(task: Task) -> int:
    """The rank at which one mode leaves no noise, or several can already fit any array."""
    if task.is_matrix:
        return max(min(task.n_cells, task.n_samples - task.settings.center) - 1, 0)
    sizes = (task.n_samples, *task.shape)
    return task.n_samples * task.n_cells // max(sizes)


def needs_subspace(task: Task, rank: int) -> bool:
    """Whether the samples are too large for a summary. Refuses a task that no solver can hold."""
    needs, budget, is_em = task.needs(rank), task.budget, task.settings.method == "em"
    if needs.summary(budget.in_flight) <= budget.preferred:
        return False
    leaner = needs.subspace() < needs.summary() and not task.is_matrix and not task.settings.rules
    if leaner and not is_em and needs.subspace() <= budget.limit:
        return True
    if needs.summary() <= budget.limit:
        return False
    advice = "lower the rank, or coarsen the modes"
    if needs.samples > needs.summary() / 2:
        advice = "lower the rank, or fit on fewer samples and transform the rest"
    elif leaner and is_em:
        advice = "use method='auto'"
    raise refusal(needs.subspace() if leaner and not is_em else needs.summary(), budget, advice)


def fits_at_once(task: Task, rank: int) -> int:
    """How many fits of this rank may share their reads."""
    needs = task.needs(rank)
    lean = needs_subspace(task, rank)
    each = needs.subspace() + 16 * task.n_cells if lean else needs.summary(task.budget.in_flight)
    return int(max(1, min(task.budget.preferred / each, 10)))


def fit_rank(task: Task, rank: int) -> Solver[Fit]:
    """Fit one rank."""
    if task.can_rotate and rank > min(task.n_cells, task.n_samples):
        raise ValueError(
            f"rank={rank} is too high: with a single mode the loadings are orthonormal, and "
            f"{task.n_samples} samples of {task.n_cells} values have at most "
            f"{min(task.n_cells, task.n_samples)} such directions. Lower the rank."
        )
    if needs_subspace(task, rank):
        try:
            return (yield from solve_in_subspace(task, rank))
        except NeedsSummary:
            _check_room_for_gaps(task, rank)
    try:
        return (yield from (solve_em if task.settings.method == "em" else solve)(task, rank))
    except HasEmptySamples as found:
        solver = _fit_others(task, rank, found.empty)
    except NeedsExpectation as found:
        solver = solve_with_gaps(task, found.gaps, rank, found.rows)
    return (yield from solver)


def _fit_others(task: Task, rank: int, empty: Array) -> Solver[Fit]:
    """Fit the samples that have data. The empty ones get the scores of their covariates."""
    others = replace(task.part(~empty), journal=task.journal)
    task.check_design(others.design)
    fit = yield from among(fit_rank(others, rank), ~empty)
    scores = fit.parameters.expected_scores(task.design)
    scores[~empty] = fit.scores
    return replace(fit, scores=scores, empty_rows=np.flatnonzero(empty))


def _check_room_for_gaps(task: Task, rank: int) -> None:
    if (needed := task.needs(rank).summary()) > task.budget.limit:
        advice = "drop or fill the missing cells (NaN), which rule out the solver for large samples"
        raise refusal(needed, task.budget, advice) from None


def held_out(task: Task, test: Array, ranks: Sequence[int]) -> Solver[Array]:
    """The log-likelihood of the samples in the mask `test`, under each rank's fit to the others."""
    models = yield from among(_fit_ranks(task.part(~test), ranks), ~test)
    return (yield from among(log_likelihoods(models, task.design[test]), test))


def _fit_ranks(task: Task, ranks: Sequence[int]) -> Solver[list[Parameters]]:
    task = replace(task, settings=replace(task.settings, quick=True))
    if task.settings.method == "em":
        fits = yield from together([fit_rank(task, rank) for rank in ranks])
        return [fit.parameters for fit in fits]
    if needs_subspace(task, max(ranks)):
        try:
            return (yield from solve_ranks_in_subspace(task, ranks))
        except NeedsSummary:
            _check_room_for_gaps(task, max(ranks))
    try:
        return (yield from solve_ranks(task, ranks))
    except HasEmptySamples as found:
        solver = among(_fit_ranks(task.part(~found.empty), ranks), ~found.empty)
    except NeedsExpectation as found:
        solver = solve_ranks_with_gaps(task, found.gaps, ranks)
    return (yield from solver)
