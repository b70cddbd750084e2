"""Uneven noise: known weights by scaling, and else a start for `method.py`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xsupcp.core.algebra.likelihood import NOISE_FLOOR, Evaluation, tolerance
from xsupcp.core.algebra.rescaling import rescaled
from xsupcp.core.algebra.sketch import Sketch
from xsupcp.core.algebra.tails import freedom_for_blanks, heaviest_tails
from xsupcp.core.algebra.tensor import gram, join
from xsupcp.core.fitting.finish import parameters_at, without_components
from xsupcp.core.fitting.loop import Here, Proposal, maximize, saved_state
from xsupcp.core.fitting.state import State
from xsupcp.core.methods.imputed_sketch import method as imputed_sketch
from xsupcp.core.methods.imputed_sketch.points import (
    cautious,
    directions_beside,
    point_of,
)
from xsupcp.core.methods.imputed_sketch.variances import Variances
from xsupcp.core.noise import Noise, Whitening
from xsupcp.core.problem import Journal, Problem
from xsupcp.core.reads.blanks import read_blanks
from xsupcp.core.reads.e_step import Point, expect
from xsupcp.core.reads.first import first_read
from xsupcp.core.reads.moments import MissingPattern
from xsupcp.core.reads.protocol import Solver, among, both, on_whitened, together
from xsupcp.core.reads.sketching import Sketcher, opening_probe
from xsupcp.core.reads.spread import Spread, read_sizes, read_spread
from xsupcp.core.results import Array, Fit, Parameters
from xsupcp.core.search.ascent import assess

# A sample with this many times the median mean square would take a component for itself, so the
# start leaves it out.
OUTLYING = 8
# The start leaves out at most this share, so that the median is still that of usual samples.
MOST_OUTLIERS = 0.4


def with_known(solver: Solver[list[Fit]], noise: Noise) -> Solver[list[Fit]]:
    """Any solver's fits of the whitened data, as fits under this noise."""
    fits, sizes = yield from both(on_whitened(solver, noise.whitening), read_sizes(noise.whitening))
    shift = float(sizes["jacobian"].sum())
    return [
        replace(
            fit,
            parameters=replace(fit.parameters, noise=noise),
            log_likelihood=fit.log_likelihood + shift,
            history=fit.history + shift,
        )
        for fit in fits
    ]


def survey(problem: Problem, noise: Noise) -> Solver[tuple[Spread, Noise]]:
    """One read: the spread of each cell, and the noise with the limit that blank samples set."""
    if noise.freedom is None:
        return (yield from read_spread(problem, noise.whitening)), noise
    spread, blanks = yield from both(read_spread(problem, noise.whitening), read_blanks())
    least = max(freedom_for_blanks(*blanks), noise.least_freedom)
    return spread, replace(noise, least_freedom=least)


def solve(problem: Problem, spread: Spread, ranks: Sequence[int]) -> Solver[list[Fit]]:
    """Maximise the likelihood over the noise too, at each rank. The ranks share their reads."""
    variances, spread = _in_units_of_spread(problem, spread)
    pattern = spread.pattern
    solvers = [_noise_only(problem, pattern, variances)] if 0 in ranks else []
    if saved := saved_state(problem.journal.entry(imputed_sketch.ENTRY)):
        states = [saved]
    elif not max(ranks):
        states = []
    elif problem.hint is not None:
        point = point_at(problem, pattern, variances, problem.hint.fitted)
        states = [State(point, directions=problem.hint.directions)]
    else:
        states = yield from _start(problem, spread, variances, ranks)
    solvers += [imputed_sketch.refine(problem, pattern, state, variances) for state in states]
    del states  # Their directions are as large as a sketch.
    return (yield from together(solvers))


def point_at(
    problem: Problem, pattern: MissingPattern, variances: Variances, fitted: Parameters
) -> Point:
    """The point of a model of other samples."""
    assert fitted.noise is not None
    vector, variance = variances.vector(fitted.noise, fitted.noise_variance)
    factors = list(map(np.divide, fitted.noise.deviations, variances.base.deviations))
    point = point_of(problem, pattern, rescaled(fitted, factors)[0])
    return point._replace(ratio=point.ratio * fitted.noise_variance / variance, noise=vector)


def _in_units_of_spread(problem: Problem, spread: Spread) -> tuple[Variances, Spread]:
    assert problem.noise is not None
    pattern, before = spread.pattern, problem.noise.whitening
    weights = 1 if before.weights is None else before.weights
    squares, means = spread.squares * weights, pattern.mean**2 * weights
    variances = Variances.of(problem.noise, pattern.counts, squares, means)
    by = np.nan_to_num(variances.base.whitening.scale / before.scale)
    pattern = replace(pattern, mean=pattern.mean * by, squares=float(squares @ by**2))
    return variances, Spread(pattern, squares * by**2, spread.empty)


def _first_vector(pattern: MissingPattern, variances: Variances, variance: float) -> Array:
    """Equal shares, and the heaviest tails."""
    noise = variances.base
    if noise.freedom is not None:
        freedom = heaviest_tails(pattern.n_observed, pattern.n_samples, noise.least_freedom)
        noise = replace(noise, freedom=freedom)
    return variances.vector(noise, variance)[0]


def _start(
    problem: Problem, spread: Spread, variances: Variances, ranks: Sequence[int]
) -> Solver[list[State]]:
    """From the usual search, on the data in units of its spread and without outlying samples."""
    whitening, pattern = variances.base.whitening, spread.pattern
    usual = np.ones(problem.n_samples, bool)
    if variances.base.freedom is not None:
        sums = yield from read_sizes(whitening, pattern.mean * problem.center)
        sizes = sums["squares"] / sums["count"]
        limit = np.quantile(sizes, 1 - MOST_OUTLIERS, method="higher")
        usual = sizes <= max(OUTLYING * np.median(sizes), limit)
    # A search knows nothing of weights, but is kept from the noisiest cells.
    damping = np.ones(problem.n_cells) if whitening.weights is None else whitening.weights
    damping = np.where(damping > 0, damping, 1).clip(max=1)
    part = problem.whitened(variances.base).part(usual)
    filled = replace(pattern, mean=pattern.mean * damping)

    def search() -> Solver[list[State]]:
        first = yield from first_read(part, opening_probe(part, max(ranks)), filled)
        sketcher, is_random = Sketcher(first, max(ranks)), first.probe.directions is None
        del first
        states = yield from imputed_sketch.start(sketcher, ranks, is_random)
        return [begin(state, sketcher.sketch) for state in states]

    def begin(state: State, sketch: Sketch) -> State:
        point = state.point
        now = assess(sketch, state.candidate, part.covariance)
        point = point._replace(mean=point.mean / damping)
        fitted = parameters_at(part, point, now.noise_variance[0])
        point = point_of(problem, pattern, fitted)
        point = point._replace(noise=_first_vector(pattern, variances, fitted.noise_variance))
        directions = directions_beside(part, sketch, point, False)
        if pattern.is_common and variances.base.is_scaling and point.noise.size:
            point = _with_first_step(problem, spread, variances, sketch, now, point)
        # Whether the components are clear was judged against another noise.
        return replace(state, point=point, directions=directions, is_clear=False)

    scaled = Whitening(whitening.scale * damping, None, whitening.logs)
    return (yield from on_whitened(among(search(), usual), scaled))


def _with_first_step(
    problem: Problem,
    spread: Spread,
    variances: Variances,
    sketch: Sketch,
    now: Evaluation,
    point: Point,
) -> Point:
    """The sketch of complete data shows each cell's misfit, which spares a read."""
    pattern, components = spread.pattern, sketch.components(point.loadings)
    pulls = 2 * now.scores[0] @ sketch.rows - (gram(now.scores[0]) + now.spread[0]) @ components
    squares = spread.squares + (not problem.center) * pattern.counts * pattern.mean**2
    misfit = np.maximum(squares - np.vecdot(pulls.T, components.T), NOISE_FLOOR * squares)
    step = variances.step(point.noise, {"misfit": misfit, "leverage": 0 * misfit}, {})
    return point._replace(ratio=point.ratio / step.level, noise=step.vector)


class _NoiseAlone:
    """EM at rank 0. Its reads are those of one component without variance."""

    journal = Journal()

    def __init__(self, problem: Problem, pattern: MissingPattern, variances: Variances) -> None:
        self._problem = replace(problem, least_squares=False, nonnegative_scores=False)
        self._pattern, self._variances = pattern, variances

    def evaluate(self, state: State) -> Solver[Here]:
        frame = self._variances.frame(state.point.noise)
        point, directions = frame.whitened(state.point), np.empty((0, self._problem.n_cells))
        found = yield from expect(self._problem, self._pattern, point, directions, True, *frame[:2])
        return Here(state, found.log_likelihood - frame.cost(found), (frame, point, found))

    def propose(self, here: Here) -> Proposal:
        state, (frame, point, found) = here.state, here.found
        step = self._variances.step(state.point.noise, found.of_cells, found.of_samples)
        trial = replace(state, point=frame.kept(cautious(point, found, step)))
        least = float(tolerance(found.sketch.totals, found.noise_variance, self._problem.tol))
        return Proposal(state.last_gain, least, [trial])


def _noise_only(problem: Problem, pattern: MissingPattern, variances: Variances) -> Solver[Fit]:
    vector = _first_vector(pattern, variances, pattern.squares / pattern.n_observed)
    loadings = join([np.full((1, size), size**-0.5) for size in problem.shape])
    nothing = np.zeros((problem.regression.basis.shape[1], 1))
    start = Point(loadings, pattern.mean * problem.center, nothing, np.zeros((1, 1)), vector)
    max_iter = min(problem.max_iter, problem.effort.reads)
    end = yield from maximize(_NoiseAlone(problem, pattern, variances), State(start), max_iter)
    frame, point, found = end.here.found
    fit = without_components(
        problem, point.mean, found.noise_variance, found.log_likelihood, pattern.mask, frame.noise
    )
    return replace(end.with_convergence(fit), sample_variances=frame.sample_variances(found))
