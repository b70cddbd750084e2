"""Large data with more structure than the rank can hold, such as real image stacks.

Its likelihood has many maxima of nearly one height, and a long tail of tiny gains up to each. So
a fit takes a single cheap start, and ends when a read adds next to nothing to the explained share.
"""

from dataclasses import replace

import numpy as np

from xsupcp.core.algebra.ridge import MOST_CANCELLATION
from xsupcp.core.algebra.sketch import Sketch, Totals
from xsupcp.core.fitting.auto_ridge import cancellation_on, ridge_for, set_free, watch
from xsupcp.core.problem import Problem, Stream
from xsupcp.core.search.ascent import Candidates
from xsupcp.core.search.multistart import Found, ascend_loosely
from xsupcp.core.search.starts import principal_start
from xsupcp.core.search.structure import exceeds_rank, leaves_structure

# Values times components. Below this, the whole search and the whole tail take seconds.
LARGE = 1e8
# From this rank, a search from several starts takes minutes.
HIGH_RANK = 40
# There a first sketch also holds cancellation back, so growth by this factor counts as cancelling.
GROWTH = 2
# A read must add this much to the explained share, which is below the digits that a model prints.
LEAST_GAIN = 1e-4
# Or this part of the unexplained share if that is less, so that a close fit does not stop at once.
LEAST_PART = 1e-3
# Without a ridge both are scaled by this: such a fit creeps along valleys where loadings change.
FREE_FACTOR = 0.1
# Beyond this many iterations on one sketch, a new read gains more in the same time.
ITERATIONS = 60


def is_large(totals: Totals, rank: int) -> bool:
    return bool(totals.n_values * rank >= LARGE)


def single_start(problem: Problem, sketch: Sketch, rank: int) -> Found | None:
    """The start that takes the place of a search, on large data where no search would pay."""
    if not (problem.is_own_search and is_large(sketch.totals, rank) and exceeds_rank(sketch, rank)):
        return None
    if problem.hint is None:
        start = Candidates.at(principal_start(sketch, rank, problem.rng(Stream.FIRST_SEARCH, rank)))
    else:
        start = Candidates.at(problem.hint.loadings[None])
    if problem.is_watched and not problem.constraints:
        # A climb from a rough start may cancel for a while and recover. So begin at a sound fit.
        left = 1 - np.vdot(sketch.rows, sketch.rows) / sketch.totals.squares
        start = ascend_loosely(
            replace(sketch, ridge=ridge_for(left)), problem, start, ITERATIONS // 2
        )
        most = MOST_CANCELLATION
        if rank >= HIGH_RANK:
            most = min(most, GROWTH * cancellation_on(problem, sketch, start))
        start = set_free(problem, sketch, start)
        watch(problem, sketch, start, most)
    if problem.ridge or problem.can_rotate or rank >= HIGH_RANK:
        return Found(ascend_loosely(sketch, problem, start, 1), 1, 1, True)
    return None


def least_gain(problem: Problem, sketch: Sketch, best: Candidates, noise_variance: float) -> float:
    """The gain in log-likelihood that is worth a read, or zero if the fit may not stop early."""
    loadings = best.loadings[0, :, : sum(sketch.shape)]
    may_stop = problem.may_stop_early and is_large(sketch.totals, len(loadings))
    if not (may_stop and leaves_structure(sketch, loadings, noise_variance)):
        return 0.0
    return as_gain(problem, sketch.totals, noise_variance)


def as_gain(problem: Problem, totals: Totals, noise_variance: float) -> float:
    """The least gain of the explained share, as one of the log-likelihood."""
    unexplained = noise_variance * totals.n_values / totals.squares
    part = min(LEAST_GAIN / unexplained, LEAST_PART) * (1 if problem.ridge else FREE_FACTOR)
    return float(part * totals.n_values / 2)


def limits(totals: Totals, iterations: int, tol: float, tail: float) -> tuple[int, float]:
    """The iterations and tolerance of a climb on one sketch. `tail` is the fit's `least_gain`."""
    if not tail:
        return iterations, tol
    return min(iterations, ITERATIONS), tail / ITERATIONS / totals.n_values
