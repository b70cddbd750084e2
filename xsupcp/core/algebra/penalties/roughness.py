"""The integrated squared second derivative of a loading, on the real spacing of its coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from xsupcp.core.results import Array


@dataclass(frozen=True)
class Roughness:
    """The matrix Ω of the penalty vᵀΩv, over the `ordered_positions` of a mode."""

    matrix: Any  # sparse
    is_banded: bool

    @classmethod
    def along(cls, axes: Sequence[Array], seen: Array) -> "Roughness":
        """For a mode with the given coordinates along each of its dimensions."""
        from scipy import sparse  # Slow to import, and most fits never need it.

        if len(axes) == 1:
            differences = _second_differences(axes[0][ordered_positions(axes, seen)])
            return cls((differences.T @ differences).tocsr(), True)
        parts = []
        for index, axis in enumerate(axes):
            factors = [sparse.eye_array(len(other)) for other in axes]
            order = np.argsort(axis)
            factors[index] = _second_differences(axis[order])[:, np.argsort(order)]
            parts.append(reduce(sparse.kron, factors))
        differences = sparse.vstack(parts).tocsr()
        # Drop the differences that involve a position without data.
        differences = differences[abs(differences) @ ~seen == 0][:, seen]
        return cls((differences.T @ differences).tocsr(), False)

    @cached_property
    def bound(self) -> float:
        """No eigenvalue of Ω is larger."""
        return float(abs(self.matrix).sum(axis=1).max())

    @cached_property
    def _bands(self) -> Array:
        bands = np.zeros((3, self.matrix.shape[0]))
        for k in range(min(3, self.matrix.shape[0])):
            bands[2 - k, k:] = self.matrix.diagonal(k)
        return bands

    def times(self, rows: Array) -> Array:
        """Ω times each row."""
        return (self.matrix @ rows.reshape(-1, rows.shape[-1]).T).T.reshape(rows.shape)

    def solve(self, diagonal: Array, weight: float, right: Array) -> Array:
        """(diag + weight·Ω)⁻¹ times a vector; for several dimensions, to a few digits."""
        from scipy.linalg import solveh_banded
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import cg

        # The least amount that keeps the matrix positive definite in floating point.
        diagonal = diagonal + 1e-14 * weight * self.bound + 1e-200
        if self.is_banded:
            bands = weight * self._bands
            bands[2] += diagonal
            return solveh_banded(bands, right, check_finite=False)
        matrix = weight * self.matrix + diags_array(diagonal)
        return cg(matrix, right, rtol=1e-3, maxiter=300, M=diags_array(1 / matrix.diagonal()))[0]


def ordered_positions(axes: Sequence[Array], seen: Array) -> Array:
    """The observed positions of a mode, sorted by coordinate if it has one axis."""
    positions = np.flatnonzero(seen)
    if len(axes) != 1:
        return positions
    return positions[np.argsort(axes[0][positions], kind="stable")]


def _second_differences(x: Array) -> Any:
    """Rows whose squares sum to ∫f″², with the mean spacing as the unit of length."""
    from scipy import sparse

    if len(x) < 3:
        return sparse.csr_array((0, len(x)))
    steps = np.diff(x) * (len(x) - 1) / (x[-1] - x[0])
    left, right = steps[:-1], steps[1:]
    scale = np.sqrt(2 / (left + right))
    diagonals = [scale / left, -scale * (1 / left + 1 / right), scale / right]
    return sparse.diags_array(diagonals, offsets=[0, 1, 2], shape=(len(x) - 2, len(x))).tocsr()
