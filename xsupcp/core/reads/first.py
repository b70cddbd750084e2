"""Reads that turn the data into a summary."""

from dataclasses import dataclass

import numpy as np

from xsupcp.core.gaps import Gaps, HasEmptySamples, NeedsExpectation
from xsupcp.core.likelihood import EPSILON
from xsupcp.core.passes import Reduction, Request, Solver, Sums, read
from xsupcp.core.probe import Probe
from xsupcp.core.reads.moments import Moments, moments_of
from xsupcp.core.results import Array
from xsupcp.core.summary import Summary
from xsupcp.core.task import Task

# The error in the log-likelihood, per value, that float32 products may bring.
SINGLE_ERROR = 1e-8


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

    def _residual_cross(self, probe: Probe, cross: Array) -> Array:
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
        cross = self._residual_cross(probe, cross)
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
        if (empty := np.asarray(sums.samples.get("missing", 0) == task.n_cells)).any():
            raise HasEmptySamples(empty)
        if is_em or not gaps.is_common:
            raise NeedsExpectation(gaps, sums.cells["cross"][: probe.width])
        offset = offset * (gaps.counts > 0)

    cell_sums, raw = sums.cells["cross"][-1].copy(), float(sums.totals["squares"])
    moments = moments_of(task, offset, cell_sums.copy(), raw, gaps.mask if gaps else None)
    shift = cell_sums / n if center else -offset
    fixed_rows = sums.cells["cross"][probe.width : -1] - np.outer(basis.sum(axis=0), shift)
    if not center and gaps is None:  # Later reads would gain no digits by subtracting anything.
        cell_sums, raw, shift = cell_sums + n * offset, moments.totals.squares, moments.mean
        offset = moments.mean
    rest = offset if offset.any() else None, shift, cell_sums, fixed_rows, raw, gaps is not None
    return Survey(task, moments.mean, moments.totals, moments.mask, *rest), sums
