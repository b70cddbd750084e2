"""Least squares on the covariates."""

from dataclasses import dataclass

import numpy as np

from xsupcp.core.algebra.indicators import Indicators
from xsupcp.core.algebra.tensor import bands, transform_rows
from xsupcp.core.results import Array


@dataclass(frozen=True)
class Regression:
    """Least squares on the covariates, through an orthonormal basis of them."""

    mean: Array  # (covariates,)
    columns: Array  # Q_y and a column of ones, with a row per sample
    to_coefficients: Array  # takes Q_yᵀU to B

    @classmethod
    def on(cls, design: Array, center: bool) -> "Regression":
        """A fold can lack a category, so the design may be short of full rank."""
        mean = design.mean(axis=0) if center else np.zeros(design.shape[1])
        columns = np.empty((len(design), design.shape[1] + 1))
        if (sparse := Indicators.factor(design, center)) is not None:
            width = len(sparse.change.T)
            for band in bands(design):
                columns[band, :width] = sparse.basis(band)
            columns[:, width] = 1
            return cls(mean, columns[:, : width + 1], sparse.change)
        basis = np.subtract(design, mean, out=columns[:, :-1])
        size = np.sqrt(np.vecdot(basis.T, basis.T))
        # A constant column centres to rounding error, which must not be scaled up.
        size[size <= 1e-14 * np.sqrt(np.vecdot(design.T, design.T))] = np.inf
        basis /= size
        change = np.diag(1 / size)
        for _ in range(2):  # Nearly collinear columns need a second round to be orthogonal.
            triangle = np.vstack([np.linalg.qr(basis[band], mode="r") for band in bands(basis)])
            _, values, vectors = np.linalg.svd(triangle, full_matrices=False)
            kept = values > 1e-13 * np.sqrt(len(design))
            step = vectors[kept].T / values[kept]
            basis, change = transform_rows(basis, step), change @ step
            if values[kept].min(initial=1) > 0.1:
                break
        columns[:, basis.shape[1]] = 1
        return cls(mean, columns[:, : basis.shape[1] + 1], change)

    @property
    def basis(self) -> Array:
        """Q_y, (samples, independent covariates)."""
        return self.columns[:, :-1]

    @property
    def orthonormal(self) -> Array:
        """Q_y and the column of ones at unit length, which is orthogonal to it if it is centred."""
        return self.columns / np.linalg.norm(self.columns, axis=0)

    def variance(self, weights: Array | None = None, center: bool = True) -> Array:
        """The diagonal of (YᵀY)⁻¹, with the samples weighted relative to their mean."""
        if weights is None:
            return np.vecdot(self.to_coefficients, self.to_coefficients)
        weights = weights / weights.mean()
        basis = self.basis - center * (weights @ self.basis) / len(weights)
        inverse = np.linalg.pinv((basis.T * weights) @ basis, hermitian=True)
        return np.vecdot(self.to_coefficients @ inverse, self.to_coefficients)


def decorrelation(columns: Array) -> Array:
    """The matrix that gives uncorrelated columns of variance 1. It drops constant directions."""
    extent = np.ptp(columns, axis=0)
    varies = extent > 8 * np.finfo(float).eps * np.abs(columns).max(axis=0)
    unit = np.where(varies, extent, np.inf)
    triangle = np.linalg.qr((columns - columns.mean(axis=0)) / unit, mode="r")
    _, spread, axes = np.linalg.svd(triangle, full_matrices=False)
    kept = spread > 1e-8 * spread[0]
    return axes[kept].T / spread[kept] / unit[:, None] * np.sqrt(len(columns))
