"""The mean and the sum of squares of the data."""

from dataclasses import dataclass

import numpy as np

from xsupcp.core.likelihood import EPSILON
from xsupcp.core.results import Array
from xsupcp.core.summary import ALL_ROWS, Totals
from xsupcp.core.task import Task


@dataclass(frozen=True)
class Moments:
    """The mean of the data, and its sum of squares about that."""

    task: Task
    mean: Array
    totals: Totals
    mask: Array | None  # the cells that are observed, if not all are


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
    check_spread(spread, float(raw), squares, task)
    n_fixed = ALL_ROWS if task.settings.least_squares else task.regression.basis.shape[1]
    n_values = n * (task.n_cells if mask is None else int(mask.sum()))
    return Moments(task, mean, Totals(n, n_values, squares, n_fixed), mask)


def check_spread(spread: float, raw: float, squares: float, task: Task) -> None:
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
