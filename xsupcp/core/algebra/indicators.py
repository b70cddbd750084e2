"""Orthonormalise a design that is mostly zeros, as that of a category with many levels is.

A QR takes samples × columns² steps. Here the cross-products come from the entries that are not
zero, which leaves samples × columns to write the basis and columns³ to factor them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xsupcp.core.results import Array

_FEWEST_COLUMNS = 64  # below this, a QR costs no more
_MOST_FILLED = 0.1  # the share of non-zero entries up to which a design counts as sparse
# Cross-products square the condition number. This bound on the trace of their inverse, at a
# unit diagonal, leaves about ten digits.
_MOST_INFLATION = 1e6


@dataclass(frozen=True)
class Indicators:
    """A sparse design, and the change of columns that makes it centred and orthonormal."""

    rows: Any  # a sparse matrix, (samples, covariates)
    change: Array  # (covariates, those that are not all zero)
    offset: Array  # the mean of `rows @ change`

    @classmethod
    def factor(cls, design: Array, center: bool) -> "Indicators | None":
        """None unless the design is wide, sparse and far from collinear, zero columns aside."""
        n, width = design.shape
        if width < _FEWEST_COLUMNS:
            return None
        is_filled = design != 0
        if np.count_nonzero(is_filled) > _MOST_FILLED * design.size:
            return None
        from scipy.linalg import lapack

        with np.errstate(all="ignore"):
            rows = _sparse(design, is_filled, center)
            mean = rows.sum(axis=0) / n if center else np.zeros(width)
            cross = (rows.T @ rows).toarray() - n * np.outer(mean, mean)
            used = np.flatnonzero(np.bincount(rows.indices, minlength=width))
            size = np.sqrt(np.diag(cross)[used])
            cross = cross[np.ix_(used, used)] / np.outer(size, size)
            # A constant column centres to rounding error, which must not be scaled up.
            varies = (size > 1e-12 * np.sqrt(n) * np.abs(design[0, used])) & (size > 1e-100)
            if not (len(used) and varies.all() and np.isfinite(cross).all()):
                return None
            triangle, failed = lapack.dpotrf(cross)
            if failed:
                return None
            inverse = lapack.dtrtri(triangle)[0]
            if not np.sum(inverse**2) < _MOST_INFLATION:
                return None
        change = np.zeros((width, len(used)))
        change[used] = inverse / size[:, None]
        return cls(rows, change, mean @ change)

    def basis(self, band: slice) -> Array:
        """Some rows of the orthonormal basis."""
        product = self.rows[band] @ self.change
        product -= self.offset
        return product


def _sparse(design: Array, is_filled: Array, center: bool) -> Any:
    """Columns that are mostly filled are centred here: later, their mean would cost digits."""
    from scipy.sparse import csr_array

    n, width = design.shape
    row, column = np.divmod(np.flatnonzero(is_filled), width)
    shift = np.zeros(width)
    if center and (full := 2 * np.bincount(column, minlength=width) > n).any():
        shift[full] = design[:, full].mean(axis=0)
        row, column = np.divmod(np.flatnonzero(is_filled | full), width)
    return csr_array((design[row, column] - shift[column], (row, column)), shape=design.shape)
