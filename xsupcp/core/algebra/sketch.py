"""The few rows through which the likelihood sees the data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np

from xsupcp.core.algebra.constraints import Penalty
from xsupcp.core.algebra.tensor import (
    gram,
    join,
    khatri_rao,
    mode_product,
    normalise,
    orthonormal,
    split,
    squarest_cut,
    unfolding,
)
from xsupcp.core.results import Array

# As `Totals.n_fixed`, this frees every score, which turns the likelihood into least squares.
ALL_ROWS = 1 << 30


@dataclass(frozen=True)
class Totals:
    """What the likelihood needs of the data besides its products with the loadings."""

    n_samples: int
    n_values: int  # observed cells, over all samples
    squares: float  # ‖X‖²
    n_fixed: int  # the leading rows that are Q_yᵀX: their scores are free, not random


@dataclass(frozen=True)
class Sketch:
    """The rows [Q_yᵀX; QᵀX⊥] for an orthonormal Q, with the totals of the whole data.

    The likelihood on these rows is a lower bound on the true one, and equals it wherever X⊥W
    lies in the span of Q.
    """

    rows: Array  # (rows, cells)
    shape: tuple[int, ...]
    totals: Totals
    mask: Array | None = None  # one in the cells that are observed; the rows are zero elsewhere
    penalty: Penalty | None = None

    def components(self, loadings: Array) -> Array:
        """Wᵀ, with zeros in the cells that are not observed."""
        components = khatri_rao(split(loadings, self.shape))
        return components if self.mask is None else components * self.mask

    @cached_property
    def cut(self) -> int:
        return squarest_cut(len(self.rows), self.shape)

    @cached_property
    def matrix(self) -> Array:
        return self.rows.reshape(-1, prod(self.shape[self.cut :]))


@dataclass(frozen=True)
class Compressed:
    """A sketch in a few directions per mode. For loadings within them it loses nothing."""

    sketch: Sketch
    bases: Sequence[Array | None]  # orthonormal rows per mode; None keeps the mode whole
    shape: tuple[int, ...]  # before compression

    @classmethod
    def whole(cls, sketch: Sketch) -> "Compressed":
        return cls(sketch, [None] * len(sketch.shape), sketch.shape)

    def expand(self, loadings: Array) -> Array:
        factors = zip(split(loadings, self.sketch.shape), self.bases, strict=True)
        return join([factor if basis is None else factor @ basis for factor, basis in factors])

    def project(self, loadings: Array) -> Array:
        """The loadings in the bases, shorter than one by what the bases miss."""
        factors = zip(split(loadings, self.shape), self.bases, strict=True)
        return join([factor if basis is None else factor @ basis.T for factor, basis in factors])

    def shrink(self, loadings: Array) -> Array:
        return normalise(self.project(loadings), self.sketch.shape)

    def with_rows(self, count: int) -> "Compressed":
        """Keep only the `count` leading directions of the rows that are not the covariates'."""
        n_fixed = self.sketch.totals.n_fixed
        fixed, free = np.split(self.sketch.rows, [0 if n_fixed == ALL_ROWS else n_fixed])
        if len(free) <= count:
            return self
        free = np.linalg.eigh(gram(free))[1][:, -count:].T @ free
        return replace(self, sketch=replace(self.sketch, rows=np.vstack([fixed, free])))


def compress(sketch: Sketch, size: int, rng: np.random.Generator) -> Compressed:
    """Keep about the `size` leading directions of each mode, one mode after another."""
    if sketch.mask is not None:  # A mask does not survive a change of basis.
        return Compressed.whole(sketch)
    tensor = sketch.rows.reshape(-1, *sketch.shape)
    bases: list[Array | None] = [None] * len(sketch.shape)
    for mode in reversed(range(len(bases))):
        if sketch.shape[mode] > size:
            bases[mode] = basis = _leading_basis(unfolding(tensor, mode + 1), size, rng)
            tensor = mode_product(tensor, basis, mode + 1)
    small = replace(sketch, rows=tensor.reshape(len(tensor), -1), shape=tensor.shape[1:])
    return Compressed(small, bases, sketch.shape)


def _leading_basis(matrix: Array, size: int, rng: np.random.Generator) -> Array:
    """Orthonormal rows that span the leading left singular vectors, or nearly."""
    if len(matrix) <= 4 * size:
        return np.ascontiguousarray(np.linalg.eigh(gram(matrix))[1][:, : -size - 1 : -1].T)
    # A long mode: subspace iteration costs far less than its whole Gram matrix.
    basis = rng.standard_normal((size, len(matrix)))
    for _ in range(2):
        basis = orthonormal((basis @ matrix) @ matrix.T)
    return basis
