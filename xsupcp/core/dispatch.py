"""Which solver a task gets."""

from collections.abc import Sequence
from dataclasses import replace

from .em import solve_em
from .passes import Solver, among, together
from .posterior import log_likelihoods
from .results import Array, Fit, Parameters
from .solver import solve, solve_ranks
from .task import Task


def highest_rank(task: Task) -> int:
    """The rank at which one mode leaves no noise, or several can already fit any array."""
    if task.is_matrix:
        return max(min(task.n_cells, task.n_samples - task.settings.center) - 1, 0)
    sizes = (task.n_samples, *task.shape)
    return task.n_samples * task.n_cells // max(sizes)


def fit_rank(task: Task, rank: int) -> Solver[Fit]:
    """Fit one rank."""
    if task.is_matrix and rank > min(task.n_cells, task.n_samples):
        raise ValueError(
            f"rank={rank} is too high: with a single mode the loadings are orthonormal, and "
            f"{task.n_samples} samples of {task.n_cells} values have at most "
            f"{min(task.n_cells, task.n_samples)} such directions. Lower the rank."
        )
    return solve_em(task, rank) if task.settings.method == "em" else solve(task, rank)


def held_out(task: Task, test: Array, ranks: Sequence[int], name: str) -> Solver[list[float]]:
    """The log-likelihood of the samples in the mask `test`, under each rank's fit to the others."""
    training = task.part(~test, name)
    models = yield from among(_fit_ranks(training, ranks), ~test)
    return (yield from among(log_likelihoods(models, task.design[test]), test))


def _fit_ranks(task: Task, ranks: Sequence[int]) -> Solver[list[Parameters]]:
    task = replace(task, settings=replace(task.settings, quick=True))
    if task.settings.method == "auto":
        return (yield from solve_ranks(task, ranks))
    parts = [replace(task, journal=task.journal.within(f"rank{rank}")) for rank in ranks]
    fits = yield from together([fit_rank(*each) for each in zip(parts, ranks, strict=True)])
    return [fit.parameters for fit in fits]
