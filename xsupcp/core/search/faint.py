"""Components too faint for a sketch to have caught.

A few power iterations miss a direction with little more variance than the noise, and then every
start searches the same blind sketch. But a component has rank one in every mode, so it shows in
each mode's Gram matrix. One read gathers those, the next makes the sketch exact at the components
that they suggest, and these are then tried in the place of the weakest.
"""

from itertools import product

import numpy as np

from xsupcp.core.algebra.sketch import Sketch
from xsupcp.core.algebra.tails import Tails
from xsupcp.core.algebra.tensor import join, random_starts, split
from xsupcp.core.problem import Problem, Stream
from xsupcp.core.reads.first import allows_single
from xsupcp.core.reads.mode_grams import excess_grams, short_modes
from xsupcp.core.reads.protocol import Solver, on_whitened
from xsupcp.core.reads.scores import known_part, tails_of
from xsupcp.core.results import Array, Fit
from xsupcp.core.search.ascent import Candidates
from xsupcp.core.search.moves import extra_squares, grow, prune
from xsupcp.core.search.multistart import GROWN_ITERATIONS, ascend_loosely, is_same

# A sketch catches any component with this many times the sum of squares of a noise direction.
# So no missed component can beat one that is this strong.
STRONG = 4
# A component at the edge of the noise's eigenvalues is spread over about this many eigenvectors.
NEAR_EDGE = 4


def strong_components(sketch: Sketch, problem: Problem, best: Candidates) -> Array | None:
    """The loadings that stand clear of the noise, or None if no faint one is to be looked for."""
    if not problem.is_own_search or problem.method == "em" or not short_modes(problem.shape):
        return None
    noise = best.noise_variance[0] * (problem.n_samples + np.sqrt(sketch.totals.n_values))
    is_strong = extra_squares(sketch, best, problem.covariance)[0] > STRONG * noise
    return None if is_strong.all() else best.loadings[0, is_strong]


def suggest(
    problem: Problem,
    room: int,
    strong: Array,
    mean: Array,
    mask: Array | None,
    single: bool = False,
    tails: Tails | None = None,
) -> Solver[Array | None]:
    """Up to `room` seeds from one read: the products of each mode's leading eigenvectors."""
    grams = yield from excess_grams(
        strong, problem.shape, short_modes(problem.shape), mean, mask, single, tails
    )
    modes = split(random_starts(problem.shape, 1, 1, problem.rng(Stream.FAINT))[0], problem.shape)
    n_spikes = 0
    for mode, excess in grams.items():
        values, vectors = np.linalg.eigh(excess)
        n_above = int((values > _noise_edge(problem, len(excess))).sum())
        n_spikes += n_above
        count = min(n_above + NEAR_EDGE, int(room ** (1 / len(grams)) + 1e-9))
        modes[mode] = vectors.T[: -count - 1 : -1]
    if not (n_spikes or problem.effort.searches):
        return None
    return np.array([join(rows) for rows in product(*modes)])


def leaves_more(problem: Problem, fit: Fit) -> Solver[bool]:
    """Whether a fit's residual has a direction that white noise cannot explain, from one read."""
    if not (modes := short_modes(problem.shape)):
        return False
    # A component shows in any one mode that is not tiny, and the last is the cheapest.
    modes = [mode for mode in modes if problem.shape[mode] >= 8][-1:] or modes
    factors, mean = known_part(fit.parameters)
    variance = np.sum(np.mean(fit.scores**2, axis=0)) / problem.n_cells
    noise, is_known = fit.parameters.noise_variance, ~np.isnan(mean)
    # An error in the mean would count as a component, so it too must survive the rounding.
    single = allows_single(problem, noise + variance + np.mean(mean[is_known] ** 2), noise, None)
    mask = None if is_known.all() else is_known.astype(float)
    tails = tails_of(fit.parameters)
    reading = excess_grams(join(factors), problem.shape, modes, mean, mask, single, tails)
    grams = yield from on_whitened(reading, fit.parameters.whitening)
    # White noise exceeds the edge by three Tracy–Widom units about once in 500.
    return any(
        np.linalg.eigvalsh(excess)[-1]
        > _noise_edge(problem, len(excess)) * (1 + 1.5 * len(excess) ** (-2 / 3))
        for excess in grams.values()
    )


def try_seeds(
    sketch: Sketch, problem: Problem, best: Candidates, seeds: Array
) -> Candidates | None:
    """A better maximum than `best`, if seeds at which the sketch is exact lead to one."""
    rank, covariance = best.ratio.shape[-1], problem.covariance
    extra = min(2, rank)  # Two, as the best seed may be a component that the fit has already.
    feasible = (lambda loadings: loadings) if sketch.penalty is None else sketch.penalty.feasible
    grown = grow(sketch, best, covariance, extra, feasible(seeds), problem.rng(Stream.FAINT))
    grown = ascend_loosely(
        sketch, problem, Candidates.at(feasible(grown.loadings)), GROWN_ITERATIONS
    )
    other = ascend_loosely(sketch, problem, prune(sketch, grown, covariance, extra))
    is_better = other.log_likelihood[0] > best.log_likelihood[0]
    is_new = is_better and not is_same(problem, other.loadings, best.loadings[0])[0]
    return other if is_new else None


def _noise_edge(problem: Problem, length: int) -> float:
    """The Marchenko–Pastur edge: about the largest eigenvalue of white noise's excess Gram."""
    return float(2 * np.sqrt(problem.n_samples * problem.n_cells) + length)
