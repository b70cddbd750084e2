"""A few linear combinations of the samples, on which the likelihood is maximised in memory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import pairwise
from math import prod
from typing import Any, NamedTuple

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


class Totals(NamedTuple):
    """What the likelihood needs of the data besides its products with the loadings."""

    n_samples: Any  # These three are numbers, or in a `Stack` arrays.
    n_values: Any  # observed cells, over all samples
    squares: Any  # ‖X‖²
    n_fixed: int  # the leading rows, Q_yᵀX, whose scores are fitted by least squares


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
    # Q itself, (samples, rows), if the scores are to be non-negative. Any further rows are not
    # combinations of samples, but carry the conditional covariance of the missing cells.
    samples: Array | None = None
    ridge: float = 0.0
    holds_loadings: bool = False  # a climb then moves only the scores and their variances
    on_iteration: Callable[[], None] | None = None

    def components(self, loadings: Array) -> Array:
        """Wᵀ, with zeros in the cells that are not observed."""
        components = khatri_rao(split(loadings, self.shape))
        return components if self.mask is None else components * self.mask

    @cached_property
    def cut(self) -> int:
        return squarest_cut(self.rows.shape[-2], self.shape)

    @cached_property
    def matrix(self) -> Array:
        return self.rows.reshape(*self.rows.shape[:-2], -1, prod(self.shape[self.cut :]))

    def times(self, starts: Array, matrix: Array) -> Array:
        """(starts, rank, m) times one of the sketch's matrices, as a single product."""
        return (starts.reshape(-1, len(matrix)) @ matrix).reshape(*starts.shape[:-1], -1)

    def of_some_samples(self, count: int, rng: np.random.Generator) -> "Sketch":
        """The sketch of at most `count` random samples. Without `samples` it stays whole."""
        if self.samples is None or len(self.samples) <= count:
            return self
        n, n_values, squares, n_fixed = self.totals
        combinations, extra = np.split(self.rows, self.samples.shape[1:])
        basis, triangle = np.linalg.qr(self.samples[rng.choice(n, count, replace=False)])
        rows = np.vstack([triangle @ combinations, extra * np.sqrt(count / n)])
        outside = max(squares - np.vdot(self.rows, self.rows), 0.0) * count / n
        totals = Totals(count, n_values * count // n, outside + np.vdot(rows, rows), n_fixed)
        return replace(self, rows=rows, totals=totals, samples=basis)

    def take(self, starts: Array) -> "Sketch":
        """The sketch that some of the starts see."""
        return self


@dataclass(frozen=True, kw_only=True)
class Stack(Sketch):
    """The sketches of several data sets, so that the starts of all of them climb side by side.

    Small fits spend their time on calls to NumPy, which this shares. The arrays have a leading
    axis of data sets, and the totals an entry for each start.
    """

    owners: Array  # the data set of each start, ascending

    @classmethod
    def of(cls, sketches: Sequence[Sketch], count: int) -> "Stack":
        """With `count` starts for each. Smaller sketches are padded with rows of zeros."""
        first, owners = sketches[0], np.repeat(np.arange(len(sketches)), count)
        fixed = [0 if s.totals.n_fixed == ALL_ROWS else s.totals.n_fixed for s in sketches]

        def stack(arrays: list[Array]) -> Array:
            pairs = zip(arrays, fixed, strict=True)
            arrays = [np.insert(a, [q] * (max(fixed) - q), 0, axis=0) for a, q in pairs]
            stacked = np.zeros((len(arrays), *np.max([a.shape for a in arrays], axis=0)))
            for slot, array in zip(stacked, arrays, strict=True):
                slot[: len(array), : array.shape[1]] = array
            return stacked

        bases = [s.samples.T for s in sketches if s.samples is not None]
        n, n_values, squares, n_fixed = map(
            np.array, zip(*(s.totals for s in sketches), strict=True)
        )
        totals = Totals(n[owners], n_values[owners], squares[owners], n_fixed.max())
        rows, samples = stack([s.rows for s in sketches]), stack(bases).mT if bases else None
        shared: dict[str, Any] = vars(first) | {"rows": rows, "totals": totals, "samples": samples}
        return cls(**{each.name: shared[each.name] for each in fields(Sketch)}, owners=owners)

    @cached_property
    def _runs(self) -> list[tuple[int, slice]]:
        edges = np.searchsorted(self.owners, np.arange(len(self.rows) + 1)).tolist()
        return [(k, slice(a, b)) for k, (a, b) in enumerate(pairwise(edges)) if b > a]

    def times(self, starts: Array, matrix: Array) -> Array:
        result = np.empty((*starts.shape[:-1], matrix.shape[-1]))
        for owner, run in self._runs:
            flat = result[run].reshape(-1, matrix.shape[-1])
            np.matmul(starts[run].reshape(len(flat), -1), matrix[owner], out=flat)
        return result

    def take(self, starts: Array) -> "Stack":
        n, n_values, squares, n_fixed = self.totals
        totals = Totals(n[starts], n_values[starts], squares[starts], n_fixed)
        return replace(self, totals=totals, owners=self.owners[starts])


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
            bases[mode] = basis = leading_basis(unfolding(tensor, mode + 1), size, rng)
            tensor = mode_product(tensor, basis, mode + 1)
    small = replace(sketch, rows=tensor.reshape(len(tensor), -1), shape=tensor.shape[1:])
    return Compressed(small, bases, sketch.shape)


def leading_basis(matrix: Array, size: int, rng: np.random.Generator) -> Array:
    """Orthonormal rows that span the leading left singular vectors, or nearly."""
    if len(matrix) <= 4 * size:
        return np.ascontiguousarray(np.linalg.eigh(gram(matrix))[1][:, : -size - 1 : -1].T)
    # A long mode: subspace iteration costs far less than its whole Gram matrix.
    basis = rng.standard_normal((size, len(matrix)))
    for _ in range(2):
        basis = orthonormal((basis @ matrix) @ matrix.T)
    return basis
