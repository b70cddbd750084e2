"""Decorrelating a design, so that results do not depend on its units or its coding."""

import numpy as np

from xsupcp.core.results import Array


def whitening(columns: Array) -> Array:
    """The matrix that gives uncorrelated columns of variance 1. It drops constant directions."""
    extent = np.ptp(columns, axis=0)
    varies = extent > 8 * np.finfo(float).eps * np.abs(columns).max(axis=0)
    unit = np.where(varies, extent, np.inf)
    triangle = np.linalg.qr((columns - columns.mean(axis=0)) / unit, mode="r")
    _, spread, axes = np.linalg.svd(triangle, full_matrices=False)
    kept = spread > 1e-8 * spread[0]
    return axes[kept].T / spread[kept] / unit[:, None] * np.sqrt(len(columns))
