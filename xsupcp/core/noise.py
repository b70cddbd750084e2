"""Noise whose variance differs between cells and between samples.

Cell c of sample i has the variance σ² v_c / (w_c τ_i). The weights w are known, and zero leaves a
cell out. v is a product of fitted variances along some dimensions, and τ is a sample's precision.
Scaling a mode's positions keeps the CP form, so solvers see the data *whitened* by all of v and w
that is a product over the modes. What is left of w stays with each cell, as a mask does.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_Array = NDArray[Any]

# Weights are a product over the modes if their logarithms are a sum to within this.
SEPARABLE = 1e-11
# A bound on the sweeps that fit that sum. Only weights with zeros in them need more than two.
MOST_SWEEPS = 200


class Whitening(NamedTuple):
    """What a read does to each cell."""

    scale: _Array  # multiplies the data, and is NaN in the cells to leave out
    weights: _Array | None  # the part of the precisions that is not a product over the modes
    logs: _Array  # of each cell's whole precision, to convert the likelihood to the data's units


class Term(NamedTuple):
    """A dimension whose positions each have a variance."""

    mode: int
    places: _Array  # each position's index along the dimension, as a mode may merge several


@dataclass(frozen=True, eq=False)
class Weights:
    """Known precisions, with an axis for each mode, of length one where they do not vary."""

    values: _Array

    @cached_property
    def split(self) -> tuple[list[_Array], _Array | None]:
        """The logarithm of their factor along each mode, and the rest if it is not all ones."""
        seen = self.values > 0
        rest, axes = np.log(np.where(seen, self.values, 1)), set(range(seen.ndim))
        logs = [np.zeros(size) for size in seen.shape]
        for _ in range(MOST_SWEEPS):
            moved = 0.0
            for mode, found in enumerate(logs):
                others = tuple(axes - {mode})
                step = rest.sum(others, keepdims=True) / seen.sum(others, keepdims=True).clip(1)
                rest -= step * seen
                found += step.ravel()
                moved = max(moved, np.abs(step).max())
            if moved < SEPARABLE / 100:
                break
        rest *= np.abs(rest).max() > SEPARABLE
        return logs, np.exp(rest) * seen if rest.any() or not seen.all() else None


@dataclass(frozen=True, eq=False)
class Noise:
    """The relative variances of a model. In a problem, the fitted ones only say what to fit."""

    shape: tuple[int, ...]  # of the modes
    known: Weights | None = None
    terms: tuple[Term, ...] = ()
    variances: tuple[_Array, ...] = ()  # for each term
    freedom: float | None = None  # of the samples' Student's t, if they have precisions
    least_freedom: float = 0.0  # a lower limit on `freedom`, which blank samples can set

    @property
    def is_fitted(self) -> bool:
        return bool(self.terms) or self.freedom is not None

    @property
    def is_scaling(self) -> bool:
        """Whether the whitened data follows the plain model."""
        return self.freedom is None and self.whitening.weights is None

    def along_modes(self, by_term: Any) -> list[_Array]:
        """Values for each term, added up at each position of each mode."""
        sums = [np.zeros(size) for size in self.shape]
        for term, values in zip(self.terms, by_term, strict=True):
            sums[term.mode] += values[term.places]
        return sums

    def pooled(self, term: Term, by_cell: _Array) -> _Array:
        """Sums over the cells of each position of a term."""
        others = tuple(mode for mode in range(len(self.shape)) if mode != term.mode)
        return np.bincount(term.places, by_cell.reshape(self.shape).sum(axis=others))

    @cached_property
    def deviations(self) -> list[_Array]:
        """The standard deviation that whitening divides by, at each position of each mode."""
        logs = self.along_modes(map(np.log, self.variances))
        known = [0] * len(logs) if self.known is None else self.known.split[0]
        return [np.exp((a - b) / 2) for a, b in zip(logs, known, strict=True)]

    @cached_property
    def whitening(self) -> Whitening:
        scale = outer([1 / each for each in self.deviations])
        if self.known is None or (rest := self.known.split[1]) is None:
            return Whitening(scale, None, 2 * np.log(scale))
        weights = np.broadcast_to(rest, self.shape).ravel()
        logs = np.log(np.where(weights > 0, weights * scale**2, 1))
        is_mask = np.isin(rest, (0, 1)).all()
        return Whitening(np.where(weights > 0, scale, np.nan), None if is_mask else weights, logs)

    @property
    def by_cell(self) -> _Array:
        """The relative variance of each cell, which is NaN in those left out."""
        scale, weights, _ = self.whitening
        return 1 / (scale**2 * (1 if weights is None else weights))

    def at(self, positions: list[_Array]) -> "Noise":
        """The noise at some positions of each mode."""
        known, terms, variances = self.known, [], []
        if known is not None:
            sides = [
                p if n > 1 else [0] for p, n in zip(positions, known.values.shape, strict=True)
            ]
            known = Weights(known.values[np.ix_(*sides)])
        for (mode, places), values in zip(self.terms, self.variances, strict=True):
            kept, places = np.unique(places[positions[mode]], return_inverse=True)
            terms.append(Term(mode, places))
            variances.append(values[kept])
        shape = tuple(map(len, positions))
        return replace(
            self, shape=shape, known=known, terms=tuple(terms), variances=tuple(variances)
        )

    def held(self) -> "Noise":
        """With the fitted variances turned into known weights, and `freedom` as a lower limit."""
        weights = np.nan_to_num(1 / self.by_cell).reshape(self.shape)
        return replace(
            self, known=Weights(weights), terms=(), variances=(), least_freedom=self.freedom or 0.0
        )


def outer(factors: Any) -> _Array:
    """The product of a value for each position of each mode, at each cell."""
    return np.ravel(reduce(np.multiply.outer, factors, 1.0))
