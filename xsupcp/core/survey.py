"""Reads that turn the data into a summary."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .likelihood import EPSILON
from .passes import Arrays, Reduction, Request, Solver, Sums, Tile, as_float64, read
from .results import Array
from .summary import ALL_ROWS, Summary, Totals
from .task import Task
from .tensor import khatri_rao, split

# The error in the log-likelihood, per value, that float32 products may bring.
SINGLE_ERROR = 1e-8


@dataclass(frozen=True)
class Probe(Reduction):
    """Z = XP and ZᵀX, for a probe P made of rank-one components and of free directions."""

    shape: tuple[int, ...]
    loadings: Array  # (components, summed mode lengths): they travel small and expand on arrival
    directions: Array | None = None  # (directions, cells)
    keep: int = 0  # how many columns of Z to return
    sums_down: bool = True
    _single: list[Array] = field(default_factory=list, repr=False)

    @property
    def width(self) -> int:
        return len(self.loadings) + (0 if self.directions is None else len(self.directions))

    @cached_property
    def rows(self) -> Array:
        components = khatri_rao(split(self.loadings, self.shape))
        return components if self.directions is None else np.vstack([components, self.directions])

    def across(self, tile: Tile) -> Arrays:
        rows = self.rows
        if tile.values.dtype == np.float32:
            if not self._single:
                self._single.append(rows.astype(np.float32))
            rows = self._single[0]
        return {"products": as_float64(tile.values @ tile.cells(rows).T)}

    def weigh(self, sums: Arrays, inputs: Array) -> tuple[Sums, Array]:
        products = sums["products"]
        return Sums(samples={"products": products[:, : self.keep].copy()}), np.hstack(
            [products, inputs]
        )

    def down(self, tile: Tile, weights: Array) -> Sums:
        cross = as_float64(weights.T.astype(tile.values.dtype, copy=False) @ tile.values)
        sums = Sums(cells={"cross": cross})
        if tile.squares is not None:
            sums.totals["squares"] = tile.squares.sum()
        if tile.missing is not None:
            sums.cells["missing"] = tile.missing.sum(axis=0)
        return sums

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # The expanded rows stay behind.
        return Probe, (self.shape, self.loadings, self.directions, self.keep, self.sums_down)


@dataclass(frozen=True)
class Moments:
    """The mean of the data, and its sum of squares about that."""

    task: Task
    mean: Array
    totals: Totals
    mask: Array | None  # the cells that are observed, if not all are


@dataclass(frozen=True)
class Survey(Moments):
    """What the first read finds out, and later reads need not find again."""

    offset: Array | None  # what reads subtract; the rest of the mean is a correction to their sums
    shift: Array  # the mean less the offset
    cell_sums: Array  # of the data less the offset
    fixed_rows: Array  # Q_yᵀX
    raw_squares: float  # of the data less the offset
    has_gaps: bool

    def request(
        self, reduction: Reduction, inputs: Array | None = None, single: bool = False
    ) -> Request:
        return Request(reduction, inputs, self.offset, self.has_gaps, single)

    def allows_single(self, noise_variance: float, exploring: bool = False) -> bool:
        """Whether float32 products would do. Their errors average out over samples and cells."""
        mean_square = self.raw_squares / self.totals.n_values
        error = float(np.finfo(np.float32).eps) * mean_square / noise_variance
        error /= np.sqrt(min(self.task.n_samples, self.task.n_cells))
        return 1e-20 < mean_square < 1e20 and error < (1e-5 if exploring else SINGLE_ERROR)

    def centred(self, products: Array, probe: Probe) -> Array:
        """The kept products of a read, as if the exact mean had been subtracted."""
        products -= probe.rows[: probe.keep] @ self.shift
        return products

    def residual_cross(self, probe: Probe, cross: Array) -> Array:
        """PᵀX⊥ᵀX⊥, in the place of a read's ZᵀX: the mean and covariates are corrections to it."""
        known = np.vstack([self.fixed_rows, self.cell_sums, self.shift])
        weights = probe.rows @ known.T
        at_sums, at_shift = weights[:, -2].copy(), weights[:, -1].copy()
        weights[:, -2], weights[:, -1] = at_shift, at_sums - self.task.n_samples * at_shift
        cross -= weights @ known
        return cross

    def summarise(self, probe: Probe, cross: Array) -> Summary:
        """The summary whose Q spans X⊥P, from ZᵀX. `cross` is used up."""
        n, fixed = self.task.n_samples, self.fixed_rows
        size = np.vecdot(cross, probe.rows).max(initial=0.0)
        cross = self.residual_cross(probe, cross)
        overlap = cross @ probe.rows.T
        values, vectors = np.linalg.eigh(overlap + overlap.T)
        values = values / 2
        # The asymmetry shows the rounding error. Adding it keeps the summary a lower bound.
        error = np.linalg.norm(overlap - overlap.T) + 4 * EPSILON * max(size, *values, 0.0)
        n_free = n - len(fixed) - self.task.settings.center
        kept = np.flatnonzero(values > 2 * error)[::-1][: max(n_free, 0)]
        rows = np.empty((len(fixed) + len(kept), self.task.n_cells))
        rows[: len(fixed)] = fixed
        whiten = vectors[:, kept] / np.sqrt(values[kept] + error)
        np.matmul(whiten.T, cross, out=rows[len(fixed) :])
        rows = rows if len(rows) else np.zeros((1, rows.shape[1]))
        return Summary(rows, self.task.shape, self.totals, self.mask)


@dataclass(frozen=True)
class Gaps:
    """What the first read finds of data with missing cells."""

    n_samples: int
    counts: Array  # of the samples that have each cell
    mean: Array  # of each cell, or zero if no sample has it
    squares: float  # about that mean

    @classmethod
    def from_sums(cls, task: Task, sums: Sums) -> "Gaps":
        counts = task.n_samples - sums.cells.get("missing", np.zeros(task.n_cells, int))
        if not counts.any():
            raise ValueError("Every cell of the data is missing (NaN), so there is nothing to fit.")
        shift, raw = sums.cells["cross"][-1] / np.maximum(counts, 1), float(sums.totals["squares"])
        mean, spread = (sums.cells["offset"] + shift) * (counts > 0), raw - counts @ shift**2
        _check_spread(spread, raw, spread + (not task.settings.center) * counts @ mean**2, task)
        return cls(task.n_samples, counts, mean, float(spread))

    @cached_property
    def mask(self) -> Array | None:
        return None if self.counts.all() else (self.counts > 0).astype(float)

    @property
    def n_observed(self) -> int:
        return int(self.counts.sum())

    @property
    def is_common(self) -> bool:
        """Whether every sample misses the same cells."""
        return self.share_observed == 1

    @cached_property
    def share_observed(self) -> float:
        """Among the cells that some sample has."""
        return self.n_observed / (self.n_samples * np.count_nonzero(self.counts))

    def stretch_by_index(self, shape: tuple[int, ...]) -> Array:
        """One over that share, for each index of each mode, joined end to end."""
        counts, stretches = self.counts.reshape(shape), []
        for mode in range(len(shape)):
            others = tuple(axis for axis in range(len(shape)) if axis != mode)
            stretches.append(
                self.n_samples * (counts > 0).sum(others) / np.maximum(counts.sum(others), 1)
            )
        return np.concatenate(stretches)


class NeedsExpectation(Exception):
    """The solver that made the first read cannot go on with the gaps that it found."""

    def __init__(self, gaps: Gaps, rows: Array) -> None:
        self.gaps = gaps
        self.rows = rows  # PᵀXᵀX with the gaps roughly filled, which spares the next solver a read


def take_survey(
    task: Task, probe: Probe, filled: Gaps | None = None
) -> Solver[tuple[Survey, Sums]]:
    """The first read: the mean, the sum of squares and the covariate rows, beside a probe.

    With `filled`, this and later reads take each missing cell to be at its mean.
    """
    n, basis, center = task.n_samples, task.regression.basis, task.settings.center
    inputs = task.regression.columns
    sums = yield from read(Request(probe, inputs, filled.mean if filled else "rough", gaps=True))
    gaps, offset = filled, filled.mean if filled else sums.cells["offset"]
    is_em = task.settings.method == "em"
    if not filled and ("missing" in sums.cells or (is_em and task.settings.rules)):
        gaps = Gaps.from_sums(task, sums)
        if is_em or not gaps.is_common:
            raise NeedsExpectation(gaps, sums.cells["cross"][: probe.width])
        offset = offset * (gaps.counts > 0)

    cell_sums, raw = sums.cells["cross"][-1].copy(), float(sums.totals["squares"])
    moments = moments_of(task, offset, cell_sums.copy(), raw, gaps.mask if gaps else None)
    shift = cell_sums / n if center else -offset
    fixed_rows = sums.cells["cross"][probe.width : -1] - np.outer(basis.sum(axis=0), shift)
    rest = offset if offset.any() else None, shift, cell_sums, fixed_rows, raw, gaps is not None
    return Survey(task, moments.mean, moments.totals, moments.mask, *rest), sums


def moments_of(
    task: Task, offset: Array, cell_sums: Array, raw: float | Array, mask: Array | None = None
) -> Moments:
    """From the sums and squares of the data less an offset. `cell_sums` is used up."""
    n, mean = task.n_samples, cell_sums
    mean /= n
    squares = spread = float(raw - n * (mean @ mean))
    mean += offset
    if not task.settings.center:
        squares += float(n * (mean @ mean))
        mean[:] = 0
    _check_spread(spread, float(raw), squares, task)
    n_fixed = ALL_ROWS if task.settings.least_squares else task.regression.basis.shape[1]
    n_values = n * (task.n_cells if mask is None else int(mask.sum()))
    return Moments(task, mean, Totals(n, n_values, squares, n_fixed), mask)


def _check_spread(spread: float, raw: float, squares: float, task: Task) -> None:
    """Refuse data whose variation between samples is lost in the sums of squares."""
    if not np.isfinite(squares):
        raise ValueError("The data is too large to square in float64. Divide it by a constant.")
    varies = spread > 64 * EPSILON * raw and spread > 1e-280
    if not varies and (task.settings.center or task.n_samples > 1 or squares == 0):
        raise ValueError(
            "The data is constant: every sample is the same, so there is nothing to factorize."
        )
    if varies and spread < 1e-11 * squares:
        raise ValueError(
            f"The data's mean is {np.sqrt(squares / spread):.0e} times its spread, which float64 "
            "cannot resolve without centring. Use center=True, or subtract the offset first."
        )
