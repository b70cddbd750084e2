"""``ridge="auto"``: a fit has no ridge until its components cancel, and then starts again with one.

A method calls `watch`, which raises `Cancels`, and `with_ridge_if_needed` catches that. True
components can oppose each other too. They leave white noise, so such a fit gets no ridge.
Here "free" means without a ridge, whatever the constraints.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from xsupcp.core.algebra.ridge import MOST_CANCELLATION, cancellation, cancels, inner_products
from xsupcp.core.algebra.sketch import Sketch
from xsupcp.core.algebra.tensor import gram, split
from xsupcp.core.problem import Problem
from xsupcp.core.reads.protocol import Solver
from xsupcp.core.results import Fit
from xsupcp.core.search.ascent import Candidates, ascend, assess
from xsupcp.core.search.structure import leaves_structure

# λ is this times the share of the variance that is left unexplained, so a close fit gets little.
STRENGTH = 0.02
# A fit that still cancels starts again with this many times the ridge: two tries for each decade.
STRONGER = 3
# It is raised no further than this, since its bias grows with it. The fit is then left to cancel.
LARGEST = 0.1
# Iterations without the ridge, which show whether it was needed and what it cost.
FREE_ITERATIONS = 30


class Cancels(Exception):
    """Ends a free fit, from wherever its solver sees that it needs a ridge."""

    def __init__(self, ridge: float) -> None:
        self.ridge = ridge


def ridge_for(unexplained: float) -> float:
    """The automatic strength. It has one digit, so that rounding and chunks do not change it."""
    return float(f"{STRENGTH * unexplained:.0e}")


def with_ridge_if_needed(
    problem: Problem, solve: Callable[[Problem], Solver[list[Fit]]], entries: tuple[str, ...]
) -> Solver[list[Fit]]:
    """Solve, and again while the fit cancels. A restart forgets the journal's `entries`."""
    journal = problem.journal.entry("ridge")
    if problem.chooses_ridge and (saved := journal.recall()):
        problem = replace(problem, ridge=float(saved["ridge"]))
    while True:
        if problem.chooses_ridge and problem.ridge:
            journal.note({"ridge": np.array(problem.ridge)})
        try:
            fits = yield from solve(problem)
        except Cancels as found:
            ridge = found.ridge
        else:
            ridge = float(f"{STRONGER * problem.ridge:.0e}")
            may_rise = problem.chooses_ridge and 0 < ridge <= LARGEST
            if not (may_rise and cancels(fits[-1])):
                return [replace(fit, ridge=problem.ridge) for fit in fits]
        journal.forget(*entries)
        problem = replace(problem, ridge=ridge)


def watch(
    problem: Problem, sketch: Sketch, best: Candidates, most: float = MOST_CANCELLATION
) -> None:
    """Raise `Cancels` if the fit has no ridge yet, and needs one."""
    if problem.is_watched and (ridge := needed_ridge(problem, sketch, best, most)):
        raise Cancels(ridge)


def needed_ridge(
    problem: Problem, sketch: Sketch, best: Candidates, most: float = MOST_CANCELLATION
) -> float:
    """Zero, unless a candidate's cancellation is above `most` and its residual is not white."""
    if cancellation_on(problem, sketch, best) <= most:
        return 0.0
    noise, totals = assess(sketch, best, problem.covariance).noise_variance[0], sketch.totals
    if not leaves_structure(sketch, best.loadings[0, :, : sum(sketch.shape)], noise):
        return 0.0
    return ridge_for(noise * totals.n_values / totals.squares)


def cancellation_on(problem: Problem, sketch: Sketch, best: Candidates) -> float:
    """A candidate's cancellation, from its scores on a sketch."""
    now = assess(sketch, best, problem.covariance)
    # Scores that are held non-negative have a part outside the sketch, which is in the spread.
    moment = gram(now.scores[0]) + (sketch.samples is not None) * now.spread[0]
    return cancellation(moment * inner_products(split(best.loadings[0], sketch.shape)))


def set_free(
    problem: Problem, sketch: Sketch, best: Candidates, holds_loadings: bool = False
) -> Candidates:
    """The end of a short climb without the ridge."""
    sketch = replace(sketch, ridge=0.0, holds_loadings=holds_loadings)
    return ascend(sketch, best, problem.covariance, FREE_ITERATIONS, problem.tol)


def ridge_cost(problem: Problem, sketch: Sketch, best: Candidates) -> float:
    """The share of the variance that `set_free` gains by moving the loadings: a lower bound."""
    held = set_free(problem, sketch, best, holds_loadings=True)
    gain = held.noise_variance[0] - set_free(problem, sketch, held).noise_variance[0]
    return max(float(gain * sketch.totals.n_values / sketch.totals.squares), 0.0)
