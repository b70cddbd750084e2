"""The first read of a fit: the moments and the missing cells, beside a solver's own probe."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xsupcp.core.algebra import masks
from xsupcp.core.algebra.likelihood import EPSILON
from xsupcp.core.algebra.sketch import Sketch
from xsupcp.core.algebra.tensor import split
from xsupcp.core.problem import Problem
from xsupcp.core.reads.moments import MissingPattern, Moments, moments_of
from xsupcp.core.reads.products import Probe
from xsupcp.core.reads.protocol import Reduction, Request, Solver, Sums, read
from xsupcp.core.reads.scores import BySample
from xsupcp.core.results import Array

# The error in the log-likelihood, per value, that float32 products may cause.
SINGLE_ERROR = 1e-8
# The same in a read that only looks for directions, and whose likelihood is not used.
EXPLORING_ERROR = 1e-5
# The same in a fit that stops early, at gains of 1e-4 per value.
EARLY_ERROR = 1e-6
# The error grows as 1 / Γ's least eigenvalue. The limits above were measured down to this one.
USUAL_EIGENVALUE = 0.25


def allows_single(
    problem: Problem,
    mean_square: float,
    noise_variance: float,
    loadings: Array | None,
    mask: Array | None = None,
) -> bool:
    """Whether float32 is accurate enough at these loadings, or without any, to find directions."""
    error = float(np.finfo(np.float32).eps) * mean_square / noise_variance
    error /= np.sqrt(min(problem.n_samples, problem.n_cells))  # Rounding errors average out.
    allowed = EXPLORING_ERROR
    if loadings is not None:
        allowed = EARLY_ERROR if problem.ridge and problem.may_stop_early else SINGLE_ERROR
    if loadings is not None and len(loadings):
        overlap = masks.overlap(split(loadings, problem.shape), mask)
        allowed *= min(np.linalg.eigvalsh(overlap)[0] / USUAL_EIGENVALUE, 1)
    return bool(1e-20 < mean_square < 1e20 and error < allowed)


@dataclass(frozen=True)
class CrossMoments(Moments):
    """The moments with the covariates too, which turn a read's raw products into a sketch."""

    offset: Array | None  # what reads subtract; the rest of the mean is a correction to their sums
    shift: Array  # the mean less the offset
    cell_sums: Array  # of the data less the offset
    fixed_rows: Array  # Q_yᵀX
    raw_squares: float  # of the data less the offset
    has_missing: bool

    def request(
        self, reduction: Reduction, inputs: Array | None = None, single: bool = False
    ) -> Request:
        return Request(reduction, inputs, self.offset, self.has_missing, single)

    def for_later_reads(self) -> "CrossMoments":
        """Drop the offset of an uncentred fit after the first read, as it then saves no digits."""
        if self.problem.center or self.has_missing or self.offset is None:
            return self
        sums, squares = self.cell_sums + self.problem.n_samples * self.offset, self.totals.squares
        return replace(self, offset=None, shift=self.mean, cell_sums=sums, raw_squares=squares)

    def allows_single(self, noise_variance: float, loadings: Array | None) -> bool:
        mean_square = self.raw_squares / self.totals.n_values
        return allows_single(self.problem, mean_square, noise_variance, loadings, self.mask)

    def centred(self, products: Array, probe: Probe) -> Array:
        """The kept products of a read, as if the exact mean had been subtracted."""
        products -= probe.rows[: probe.keep] @ self.shift
        return products

    def _residual_cross(self, probe: Probe, cross: Array) -> Array:
        """Overwrite a read's ZᵀX with PᵀX⊥ᵀX⊥, where X⊥ is X less its mean and covariates' part."""
        known = np.vstack([self.fixed_rows, self.cell_sums, self.shift])
        weights = probe.rows @ known.T
        at_sums, at_shift = weights[:, -2].copy(), weights[:, -1].copy()
        weights[:, -2], weights[:, -1] = at_shift, at_sums - self.problem.n_samples * at_shift
        cross -= weights @ known
        return cross

    def whole_sketch(self, cross: Array) -> Sketch:
        """The sketch that loses nothing, from the sums of a read that took all samples."""
        sums = _complement(self.problem).sum(axis=0)
        rows = np.vstack([self.fixed_rows, cross[: len(sums)]])
        if self.offset is not None and not self.problem.center:
            rows[len(self.fixed_rows) :] -= np.outer(sums, self.shift)
        rows = rows if len(rows) else np.zeros((1, rows.shape[1]))
        return self.problem.sketch(rows, self.totals, self.mask)

    def sketch(self, probe: Probe, cross: Array) -> Sketch:
        """The sketch whose Q spans X⊥P, from ZᵀX. Overwrites `cross`."""
        n, fixed = self.problem.n_samples, self.fixed_rows
        size = np.vecdot(cross, probe.rows).max(initial=0.0)
        cross = self._residual_cross(probe, cross)
        overlap = cross @ probe.rows.T
        values, vectors = np.linalg.eigh(overlap + overlap.T)
        values = values / 2
        # The asymmetry shows the rounding error. Adding it keeps the sketch a lower bound.
        error = np.linalg.norm(overlap - overlap.T) + 4 * EPSILON * max(size, *values, 0.0)
        n_free = n - len(fixed) - self.problem.center
        kept = np.flatnonzero(values > 2 * error)[::-1][: max(n_free, 0)]
        rows = np.empty((len(fixed) + len(kept), self.problem.n_cells))
        rows[: len(fixed)] = fixed
        whiten = vectors[:, kept] / np.sqrt(values[kept] + error)
        np.matmul(whiten.T, cross, out=rows[len(fixed) :])
        rows = rows if len(rows) else np.zeros((1, rows.shape[1]))
        return self.problem.sketch(rows, self.totals, self.mask)


class FirstRead(NamedTuple):
    """What the first read found. It decides the method, which may overwrite the sums."""

    problem: Problem
    probe: Probe
    sums: Sums
    pattern: MissingPattern | None  # None if no cell is missing

    @property
    def empty(self) -> Array:
        """A mask of the samples without an observed cell."""
        return np.asarray(self.sums.samples.get("missing", 0) == self.problem.n_cells)

    def moments(self) -> CrossMoments:
        problem, _, sums, pattern = self
        n, basis, cross = problem.n_samples, problem.regression.basis, sums.cells["cross"]
        offset = sums.cells["offset"] * (1 if pattern is None else pattern.counts > 0)
        cell_sums, raw = cross[-1].copy(), float(sums.totals["squares"])
        mask = None if pattern is None else pattern.mask
        moments = moments_of(problem, offset, cell_sums.copy(), raw, mask)
        shift = cell_sums / n if problem.center else -offset
        fixed_rows = cross[-1 - basis.shape[1] : -1] - np.outer(basis.sum(axis=0), shift)
        rest = offset if offset.any() else None, shift, cell_sums, fixed_rows, raw, bool(pattern)
        return CrossMoments(problem, moments.mean, moments.totals, mask, *rest)


def _complement(problem: Problem) -> Array:
    """An orthonormal basis of the sample weights orthogonal to the covariates and any mean."""
    known = problem.regression.columns[:, : None if problem.center else -1]
    return np.linalg.qr(known, mode="complete")[0][:, known.shape[1] :]


def read_pattern(problem: Problem) -> Solver[tuple[MissingPattern, Array]]:
    """The moments of the observed cells, and how many each sample has."""
    nothing = np.empty((0, sum(problem.shape)))
    sums, by_sample = yield [
        Request(Probe(problem.shape, nothing), np.ones((problem.n_samples, 1)), "rough", True),
        Request(BySample(tuple(split(nothing, problem.shape))), None, "rough", True),
    ]
    return MissingPattern.from_sums(problem, sums, False), by_sample.samples["count"].astype(int)


def first_read(
    problem: Problem, probe: Probe, filled: MissingPattern | None = None
) -> Solver[FirstRead]:
    """The read that a `Sketcher` starts from.

    With scattered missing cells it is made again with `filled`, which puts each at its mean.
    """
    columns = problem.regression.columns
    if probe.takes_all:
        columns = np.hstack([_complement(problem), columns])
    hint, request = problem.hint, Request(probe, columns, "rough", True)
    if filled:
        request = replace(request, offset=filled.mean)
    elif hint is not None:
        request = replace(request, offset=hint.mean, single=hint.single)
    sums = yield from read(request)
    if hint is not None and request.single:
        mean_square = float(sums.totals["squares"]) / (problem.n_samples * problem.n_cells)
        if not allows_single(problem, mean_square / 2, hint.noise_variance, hint.loadings):
            # The hint came from samples with far smaller values than others, so read in float64.
            sums = yield from read(replace(request, single=False))
    if not isinstance(request.offset, str | None):
        sums.cells["offset"] = request.offset
    if not filled and "missing" in sums.cells:
        return FirstRead(problem, probe, sums, MissingPattern.from_sums(problem, sums))
    return FirstRead(problem, probe, sums, filled)
