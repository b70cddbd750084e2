"""Fitting many samples in two full reads, by exploring a pilot of them in memory first."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from xsupcp.blocks.source import Source
from xsupcp.core.algebra.tensor import join
from xsupcp.core.effort import QUICK
from xsupcp.core.fitting.intercept import with_intercept
from xsupcp.core.memory import SPARE
from xsupcp.core.problem import Problem, Stream
from xsupcp.core.reads.first import FirstRead, first_read
from xsupcp.core.reads.products import Probe
from xsupcp.core.reads.protocol import Solver, both
from xsupcp.core.reads.sketching import is_small
from xsupcp.core.reads.subsample import gather, subsample_size
from xsupcp.core.results import Fit
from xsupcp.core.search.multistart import is_same
from xsupcp.core.solve import ENTRIES, fit_ranks, needs_subspace
from xsupcp.running.pilot import Pilot, draw
from xsupcp.running.runner import Runner

# Reads of fewer values take no longer than a pilot's fit.
FEWEST_VALUES = 1 << 22
# An array in memory is cheaper to read, so it must have this many times as many.
IN_MEMORY = 16
# A pilot has a tenth of the samples, within these bounds.
FEWEST_SAMPLES, MOST_SAMPLES = 64, 8000
# It has at most this many values (256 MiB), and usually half as many.
MOST_VALUES = 1 << 25
# It is drawn from one chunk in this many, or twice as many if the rank is to be chosen.
ONE_IN = 8
# Bounds on those chunks, which are then doubled too: several places in the store, at little cost.
FEWEST_CHUNKS, MOST_CHUNKS = 4, 32
# The rank for which there must be room, if it is yet to be chosen.
USUAL_RANK = 13
# A read before the rank is known has this many directions, which serve nearly any that replicates.
ANY_RANK = 30

T = TypeVar("T")


def fit_rank(runner: Runner, rank: int) -> Fit:
    """The fit of a given rank."""
    pilot = read_pilot(runner, rank) if rank else None
    return (pilot and Piloted(runner, pilot).fit(lambda _: rank)) or runner.fit(rank)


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
    if problem.fits_noise and chunks:  # Such a fit takes many more reads.
        fewest //= 2
    if n * problem.n_cells < fewest or least > min(room, n // 4):
        return None
    if problem.method == "em" or not problem.is_own_search or problem.visits is not None:
        return None
    if (is_small(problem, top) and not problem.fits_noise) or (
        rank and needs_subspace(problem, rank)
    ):
        return None

    if saved := problem.journal.entry("pilot").recall():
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


@dataclass
class Piloted:
    """The fit to all the data that follows a pilot."""

    runner: Runner
    pilot: Pilot
    _first: FirstRead | None = None  # from `beside_first_read`, until a fit uses it

    def fit(self, rank_of: Callable[[Runner], int], may_grow: bool = False) -> Fit | None:
        """At the rank that `rank_of` finds on the pilot. None if the pilot cannot be fitted."""
        runner, pilot = self.runner, self.pilot
        if not (explored := _explore(runner, pilot, rank_of)):
            return None
        problem, rank = explored
        _note(runner, pilot, rank)
        solver, self._first = fit_ranks(problem, [rank], self._first), None
        (fit,), suspects = runner.run(both(solver, pilot.suspects(problem, runner.source.shape)))
        fit = runner.standardised(fit)
        if suspects is None or not pilot.lacks(suspects, problem, fit, may_grow):
            return fit
        return self._again(fit, pilot.joined(suspects), rank_of)

    def _again(self, fit: Fit, wider: Pilot, rank_of: Callable[[Runner], int]) -> Fit | None:
        """The better of a fit and that from a wider pilot, unless that finds nothing new."""
        runner = self.runner
        if not (explored := _explore(runner, wider, rank_of)):
            return None
        problem, rank = explored
        assert problem.hint is not None
        has_same_rank = rank == fit.parameters.rank
        if has_same_rank and not rank:
            return fit
        if has_same_rank and not problem.can_rotate:
            hinted = problem.hint.loadings[None]
            if is_same(problem, hinted, join(fit.parameters.factors))[0]:
                return fit
        problem.journal.forget(*ENTRIES)
        _note(runner, wider, rank)
        other = runner.standardised(runner.run(fit_ranks(problem, [rank]))[0])
        if not has_same_rank:
            return other
        if fit.ridge == other.ridge:  # Their histories are then of one objective.
            return max(other, fit, key=lambda each: each.history[-1])
        return max(other, fit, key=lambda each: each.log_likelihood)

    def beside_first_read(self, solver: Solver[T]) -> T:
        """Run a solver that reads all the data before the rank is known.

        That read also sketches the data along the pilot's leading directions, so that `fit` can
        use it as its first, whatever the rank.
        """
        runner, problem = self.runner, self.runner.problem
        is_reusable = problem.noise is None and not problem.nonnegative_scores
        if not (is_reusable and (explored := _explore(runner, self.pilot, lambda _: 0))):
            return runner.run(solver)
        # A single mode has its components in order, so more of them replicate.
        width = ANY_RANK if problem.can_rotate else USUAL_RANK + 2
        problem, width = explored[0], min(width, problem.max_rows(USUAL_RANK) - SPARE)
        assert problem.hint is not None
        probe = Probe(problem.shape, problem.hint.loadings, self.pilot.leading(problem, width))
        result, self._first = runner.run(both(solver, first_read(problem, probe)))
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
        if problem.noise is not None:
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
    journal = runner.problem.journal.entry("pilot")
    if (saved := journal.recall()) and saved["rank"] != rank:
        journal.forget(*ENTRIES)
    journal.note({"places": runner.places[pilot.rows], "rank": np.array(rank)})
