"""Fitting many samples in two full reads, by exploring a pilot of them in memory first."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np

from xsupcp.blocks.source import Source
from xsupcp.core.algebra.tensor import join
from xsupcp.core.effort import QUICK
from xsupcp.core.fitting.intercept import with_intercept
from xsupcp.core.memory import SPARE
from xsupcp.core.problem import Problem, Stream
from xsupcp.core.reads.first import first_read
from xsupcp.core.reads.products import Probe
from xsupcp.core.reads.protocol import Solver, together
from xsupcp.core.reads.sketching import is_small
from xsupcp.core.reads.subsample import gather, subsample_size
from xsupcp.core.results import Fit
from xsupcp.core.search.multistart import is_same
from xsupcp.core.solve import ENTRIES, fit_ranks, needs_subspace
from xsupcp.running.pilot import Pilot, draw
from xsupcp.running.runner import Runner

# Reads of fewer values take no longer than a pilot's fit. In memory, a few reads are cheaper still.
FEWEST_VALUES, IN_MEMORY = 1 << 22, 16
# A pilot has a tenth of the samples, within these bounds. It usually fills half the values.
FEWEST_SAMPLES, MOST_SAMPLES, MOST_VALUES = 64, 8000, 1 << 25
# It comes from one chunk in this many, and within these bounds. A rank to choose doubles all three.
ONE_IN, FEWEST_CHUNKS, MOST_CHUNKS = 8, 4, 32
# The rank for which there must be room, if it is yet to be chosen.
USUAL_RANK = 13
# A read before the rank is known has this many directions, which serve nearly any that replicates.
ANY_RANK = 30

T = TypeVar("T")


def fit_rank(runner: Runner, rank: int) -> Fit:
    """The fit of a given rank."""
    pilot = read_pilot(runner, rank) if rank else None
    return (pilot and fit_from(runner, pilot, lambda _: rank)) or runner.fit(rank)


def read_pilot(runner: Runner, rank: int | None) -> Pilot | None:
    """A pilot for this rank, or for choosing one. None if it would not help."""
    problem, chunks = runner.problem, runner.source.chunks
    n, top, more = problem.n_samples, rank or USUAL_RANK, 1 if rank else 2
    room = int(min(MOST_VALUES, problem.budget.preferred / 32) // problem.n_cells)
    # A rank is chosen on as many samples as without a pilot, unless they are very large.
    least = (
        FEWEST_SAMPLES if rank else min(subsample_size(problem)[0], max(room, 2 * FEWEST_SAMPLES))
    )
    least = max(least, 4 * (problem.design.shape[1] + top))
    fewest = FEWEST_VALUES * (IN_MEMORY if rank and chunks is None else 1)
    is_uneven = problem.noise is not None and problem.noise.is_fitted
    if n * problem.n_cells < (fewest // 2 if is_uneven and chunks else fewest) or least > min(
        room, n // 4
    ):
        return None
    if problem.method == "em" or not problem.is_own_search or problem.visits is not None:
        return None
    if (is_small(problem, top) and not is_uneven) or (rank and needs_subspace(problem, rank)):
        return None

    if saved := problem.journal.apart("pilot").recall():
        chosen = np.isin(runner.places, saved["places"])
    elif problem.journal.entries:  # The checkpoint's fit began without one.
        return None
    else:
        heights = np.ones(n, dtype=int) if chunks is None else np.array(chunks[0])
        n_chunks = np.clip(more * len(heights) // ONE_IN, more * FEWEST_CHUNKS, more * MOST_CHUNKS)
        count = max(min(n // 10, room // 2, MOST_SAMPLES), least)
        chosen = draw(heights, count, int(n_chunks), problem.rng(Stream.PILOT))
    # Not through the runner, whose checks of the data would make it a full read.
    values = runner.source.run(gather(runner.source.shape, chosen)).reshape(chosen.sum(), -1)
    has_data, rows = ~np.isnan(values).all(axis=1), np.flatnonzero(chosen)
    if has_data.sum() < least // 2:
        return None
    return Pilot(rows, values) if has_data.all() else Pilot(rows[has_data], values[has_data])


def fit_from(
    runner: Runner, pilot: Pilot, rank_of: Callable[[Runner], int], may_grow: bool = False
) -> Fit | None:
    """Fit all the data at the rank that a pilot suggests. None if the pilot cannot be fitted."""
    if not (explored := _explore(runner, pilot, rank_of)):
        return None
    problem, rank = explored
    _note(runner, pilot, rank)
    solvers: list[Solver] = [
        fit_ranks(problem, [rank], runner.notes.pop("first read", None)),
        pilot.suspects(problem, runner.source.shape),
    ]
    (fit,), suspects = runner.run(together(solvers))
    fit = runner.standardised(fit)
    if suspects is None or not pilot.lacks(suspects, problem, fit, may_grow):
        return fit

    if not (explored := _explore(runner, pilot := pilot.joined(suspects), rank_of)):
        return None
    problem, better = explored
    assert problem.hint is not None
    loadings = join([np.nan_to_num(loading.T) for loading in fit.parameters.loadings])
    if better == rank and (
        not rank
        or (not problem.can_rotate and is_same(problem, problem.hint.loadings[None], loadings)[0])
    ):
        return fit
    problem.journal.forget(*ENTRIES)
    _note(runner, pilot, better)
    other = runner.standardised(runner.run(fit_ranks(problem, [better]))[0])
    if better != rank:
        return other
    is_one_objective = fit.ridge == other.ridge
    return max(other, fit, key=lambda f: f.history[-1] if is_one_objective else f.log_likelihood)


def with_first_read(runner: Runner, pilot: Pilot, solver: Solver[T]) -> T:
    """Run a solver that reads all the data before the rank is known.

    That read also sketches the data along the pilot's leading directions, so that `fit_from` can
    use it as its first, whatever the rank.
    """
    problem = runner.problem
    is_reusable = problem.noise is None and not problem.nonnegative_scores
    if not (is_reusable and (explored := _explore(runner, pilot, lambda _: 0))):
        return runner.run(solver)
    # A single mode has its components in order, so more of them replicate.
    width = ANY_RANK if problem.can_rotate else USUAL_RANK + 2
    problem, width = explored[0], min(width, problem.max_rows(USUAL_RANK) - SPARE)
    assert problem.hint is not None
    probe = Probe(problem.shape, problem.hint.loadings, pilot.leading(problem, width))
    solvers: list[Solver] = [solver, first_read(problem, probe)]
    result, runner.notes["first read"] = runner.run(together(solvers))
    return result


def _explore(
    runner: Runner, pilot: Pilot, rank_of: Callable[[Runner], int]
) -> tuple[Problem, int] | None:
    """The whole problem with its hint, and the rank."""
    runner.progress.describe(f"exploring {len(pilot.rows):,} samples", refresh=True)
    problem = runner.problem.at(pilot.rows)
    if problem.groups is not None:
        problem = replace(problem, groups=np.unique(problem.groups, return_inverse=True)[1])
    source = Source(pilot.values.reshape(-1, *runner.source.shape))
    # These few can be all alike, say. If the whole data has the fault too, its own fit says so.
    with suppress(ValueError):
        rank = rank_of(runner.on_part(problem, source, pilot.rows))
        if problem.noise is not None and problem.nonnegative_scores and problem.center:
            problem = with_intercept(problem)  # Its fit is to be the start, intercept and all.
        light = replace(problem, effort=QUICK, constraints=(), nonnegative_scores=False)
        # That free components cancel says nothing of constrained ones.
        light = replace(light, chooses_ridge=problem.chooses_ridge and not problem.constraints)
        (fit,) = source.run(fit_ranks(light, [rank]))
        whole = replace(runner.problem, ridge=fit.ridge)
        return replace(whole, hint=pilot.hint(whole, fit.parameters)), rank
    return None


def _note(runner: Runner, pilot: Pilot, rank: int) -> None:
    """Keep the pilot in any checkpoint, so that a restart has the same whatever its chunks."""
    journal = runner.problem.journal.apart("pilot")
    if (saved := journal.recall()) and saved["rank"] != rank:
        journal.forget(*ENTRIES)
    journal.note({"places": runner.places[pilot.rows], "rank": np.array(rank)})
