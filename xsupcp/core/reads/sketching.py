"""Choosing the probe of each read, so that few reads give a sketch that is good enough."""

from dataclasses import replace

import numpy as np

from xsupcp.core.algebra.likelihood import inverse_of
from xsupcp.core.algebra.sketch import Sketch
from xsupcp.core.algebra.tensor import gram, leading_rows, random_starts, unit
from xsupcp.core.memory import SPARE
from xsupcp.core.problem import Problem, Stream
from xsupcp.core.reads.first import FirstRead
from xsupcp.core.reads.products import Probe
from xsupcp.core.reads.protocol import Solver, Sums, read
from xsupcp.core.results import Array

# Data of up to this many values is its own sketch: NumPy's overhead dominates an iteration on it.
SMALL_VALUES = 1 << 17
# So is larger data, if it has so few samples or cells that this many multiplications sketch it all.
SMALL_COST = 1 << 24
# A sketch for a thorough search may grow to this many values, or a few milliseconds an iteration.
OVERSAMPLED_VALUES = 1 << 21


def is_small(problem: Problem, rank: int) -> bool:
    """Whether the first sketch may as well hold the whole data."""
    side, size = min(problem.n_samples, problem.n_cells), problem.n_samples * problem.n_cells
    is_cheap = side <= 2 * (rank + SPARE) or size <= SMALL_VALUES or side * size <= SMALL_COST
    return is_cheap and side <= problem.max_rows(rank) - SPARE


def opening_probe(problem: Problem, rank: int, directions: Array | None = None) -> Probe:
    """The probe of a first read: random, unless an earlier read found the leading `directions`."""
    if rank and is_small(problem, rank):
        if problem.n_samples < problem.n_cells:
            return Probe(problem.shape, np.empty((0, sum(problem.shape))), takes_all=True)
        return _random_probe(problem, None)
    width = rank + SPARE if rank and directions is None else 0
    return replace(_random_probe(problem, width), directions=directions)


class Sketcher:
    """The present sketch of the data, and the reads that replace it with a better one.

    It has two states. Until it `is_exact`, it is a lower bound, and each read makes a new one.
    From then on it holds the whole data, and reads only fetch products for the scores.
    """

    def __init__(self, first: FirstRead, rank: int) -> None:
        self.problem, self.rank, self.moments = first.problem, rank, first.moments()
        self.is_exact = is_small(self.problem, rank)
        self.trusts_single = True  # set to False once float32 rounding has lowered the objective
        # Scattered missing cells are at their means, so even an exact sketch gives only a start.
        self.is_filled = first.pattern is not None and not first.pattern.is_common
        self.products = self._take(first.probe, first.sums)
        self.moments = self.moments.for_later_reads()

    def leading(self, count: int) -> Array:
        """The leading directions of what the covariates leave."""
        return leading_rows(self._free_rows(), count)

    def leftover(self, loadings: Array, before: Array | None = None) -> Array | None:
        """Extra directions for the next probe: see `leftover_directions`."""
        if self.is_exact:
            return None
        return leftover_directions(self.sketch, self._free_rows(), loadings, SPARE, before)

    def power_iteration(self, directions: Array) -> Solver[None]:
        """Read along the leading directions, which brings them nearer to those of the data."""
        yield from self.read(replace(_random_probe(self.problem, 0), directions=directions))

    def oversample(self) -> Solver[None]:
        """More rows, for components too faint or too many to be among the leading directions."""
        problem, usual = self.problem, self.rank + SPARE
        width = min(
            OVERSAMPLED_VALUES // problem.n_cells, 10 * usual, problem.max_rows(self.rank) - SPARE
        )
        if self.is_exact or width < 2 * usual:
            return
        if width >= min(problem.n_samples, problem.n_cells):
            yield from self.read(_random_probe(problem, None), noise_variance=0.0)
            self.is_exact = True
        elif problem.effort.searches:
            directions = self.leading(usual)
            probe = _random_probe(problem, width - len(directions))
            yield from self.read(replace(probe, directions=directions))

    def read(self, probe: Probe, noise_variance: float | None = None) -> Solver[None]:
        """Make the sketch exact along a probe, and keep the `products` XW that it asks for.

        Without a noise variance the read only looks for directions, and needs less accuracy.
        """
        probe = replace(probe, sums_down=False) if self.is_exact else probe
        request = self.moments.request(probe, single=self._allows_single(probe, noise_variance))
        del self.products
        if probe.sums_down:
            del self.sketch  # Make room for the next.
        self.products = self._take(probe, (yield from read(request)))

    def _take(self, probe: Probe, sums: Sums) -> Array:
        if probe.takes_all:
            self.sketch = self.moments.whole_sketch(sums.cells.pop("cross"))
        elif probe.sums_down:
            self.sketch = self.moments.sketch(probe, sums.cells.pop("cross")[: probe.width])
        return self.moments.centred(sums.samples["products"], probe)

    def _allows_single(self, probe: Probe, noise_variance: float | None) -> bool:
        totals = self.moments.totals
        loadings = None if noise_variance is None else probe.loadings[: self.rank]
        if noise_variance is None:
            # No fit on this sketch could explain more than the sketch holds.
            left = totals.squares - np.vdot(self.sketch.rows, self.sketch.rows)
            noise_variance = float(left) / totals.n_values
        may_try = self.trusts_single and noise_variance > 0
        return may_try and self.moments.allows_single(noise_variance, loadings)

    def _free_rows(self) -> Array:
        return self.sketch.rows[len(self.moments.fixed_rows) :]


def leftover_directions(
    sketch: Sketch, rows: Array, loadings: Array, count: int, before: Array | None = None
) -> Array:
    """The leading directions of `rows`, with the components projected out.

    The components of the earlier loadings `before` follow, with the same projected out.
    """
    components = sketch.components(loadings)
    inverse = inverse_of(gram(components))
    products = rows @ components.T
    scores = products @ inverse
    mixes = np.linalg.eigh(gram(rows) - scores @ products.T)[1][:, : -count - 1 : -1].T.copy()
    directions = mixes @ rows
    directions -= (mixes @ scores) @ components
    if before is not None:
        moved = sketch.components(before)
        directions = np.vstack(
            [directions, moved - ((moved @ components.T) @ inverse) @ components]
        )
    return unit(directions)


def _random_probe(problem: Problem, width: int | None) -> Probe:
    """Random rank-one directions. With no width, enough of them to span the whole data."""
    if width is None and problem.n_cells <= problem.n_samples + SPARE:
        return Probe(problem.shape, np.empty((0, sum(problem.shape))), np.eye(problem.n_cells))
    width = problem.n_samples + SPARE if width is None else width
    return Probe(
        problem.shape, random_starts(problem.shape, width, 1, problem.rng(Stream.PROBE, width))[0]
    )
