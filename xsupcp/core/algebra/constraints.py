"""Non-negative, unimodal, smooth and sparse loadings.

The objective is the log-likelihood less, for each unit loading v of a mode of length p,

    smooth · p · vᵀΩv / 2  +  sparse · √p · ‖v‖₁.

The loadings have no units and the objective is in nats, so the strengths have none either.
"""

from dataclasses import dataclass, replace

import numpy as np

from xsupcp.core.algebra.roughness import Roughness
from xsupcp.core.algebra.tensor import TINY, diagonal, join, split, unit
from xsupcp.core.algebra.unimodal import one_peak
from xsupcp.core.results import Array

# Sweeps over the components in one update of a mode that is only non-negative. They are cheap.
SWEEPS = 2


@dataclass(frozen=True)
class Constraint:
    """What is asked of one mode's loadings. A strength of NaN is yet to be chosen."""

    nonnegative: bool = False
    smooth: float = 0.0
    sparse: float = 0.0
    axes: tuple[Array, ...] = ()  # the coordinates of the mode's dimensions, if their order matters
    unimodal: bool = False  # it is then non-negative, and neither smooth nor sparse
    units: Array | None = None  # takes a solver's loading to the one whose shape is meant

    def whitened(self, deviations: Array) -> "Constraint":
        """Shapes are meant in the data's units. Sparseness alone is judged against the noise."""
        has_shape = (self.smooth or self.unimodal) and np.ptp(deviations) > 0
        return replace(self, units=deviations / deviations.max() if has_shape else None)


@dataclass(frozen=True)
class ModePenalty:
    """A constraint, made ready for the positions of a mode that were observed."""

    nonnegative: bool
    smooth: float
    sparse: float
    positions: Array
    roughness: Roughness | None
    unimodal: bool = False  # `positions` is then in the order of the coordinate
    units: Array | None = None  # at the positions

    @classmethod
    def of(cls, constraint: Constraint, seen: Array) -> "ModePenalty":
        roughness = Roughness.along(constraint.axes, seen) if constraint.smooth else None
        positions = np.flatnonzero(seen) if roughness is None else roughness.positions
        if constraint.unimodal:
            positions = positions[np.argsort(constraint.axes[0][positions], kind="stable")]
        asked = constraint.nonnegative, constraint.smooth, constraint.sparse
        units = None if constraint.units is None else constraint.units[positions]
        return cls(*asked, positions, roughness, constraint.unimodal, units)

    @property
    def is_free(self) -> bool:
        return not (self.nonnegative or self.smooth or self.sparse)

    @property
    def weights(self) -> tuple[float, float]:
        """Of vᵀΩv/2 and of ‖v‖₁."""
        return self.smooth * len(self.positions), self.sparse * len(self.positions) ** 0.5

    @property
    def _units(self) -> Array | float:
        return 1.0 if self.units is None else self.units

    def shaped(self, factor: Array) -> Array:
        """A solver's loadings as the penalty sees them: at the observed positions, in its units."""
        rows = factor[..., self.positions]
        return rows if self.units is None else unit(rows * self.units)

    def cost(self, rows: Array) -> Array:
        """The penalty of each `shaped` row."""
        bend, spread = self.weights
        return bend * np.vecdot(rows, self._bent(rows)) / 2 + spread * np.abs(rows).sum(axis=-1)

    def update(self, factor: Array, target: Array, normal: Array, noise: Array) -> Array:
        """Improve each component in turn. `normal` is (starts, length or 1, rank, rank)."""
        if not (self.smooth or self.sparse or self.unimodal):
            clipped = clipped_sweeps(factor, target, normal)
            # A loading of zeros has no direction, so it keeps the old one, at no weight.
            return clipped + (1e-20 * ~clipped.any(axis=-1, keepdims=True)) * factor
        factor, by = factor.copy(), self._units
        for r in range(factor.shape[1]):
            row = factor[:, r]
            curvature = np.broadcast_to(normal[..., r, r] + TINY, row.shape) / noise[:, None]
            pull = (target[:, r] - np.vecdot(normal[..., r, :], factor.mT)) / noise[:, None]
            pull += curvature * row
            for s, at in enumerate([self.positions] * len(row)):
                best = self._improve(row[s, at] * by, pull[s, at] / by, curvature[s, at] / by**2)
                row[s] = 0
                row[s, at] = best / by
        return factor

    def _improve(self, row: Array, pull: Array, curvature: Array) -> Array:
        """Raise pull·x − curvature·x²/2 − cost(x/‖x‖): first the direction, then the length."""
        if self.unimodal:
            curve = one_peak(pull / curvature, curvature, int(row.argmax()))
            return curve if curve.any() else 1e-20 * unit(row)
        length = float(np.linalg.norm(row))
        v, g, h = row / length, length * pull, length**2 * curvature
        bend, spread = self.weights

        # A step on a bound of the objective, which cannot fall, and finds the zeros.
        bound = h.max() + (bend * self.roughness.bound if self.roughness else 0)
        aim = g + (bound - h) * v - bend * self._bent(v)
        aim = np.maximum(aim, 0) if self.nonnegative else aim
        kept = np.sign(aim) * np.maximum(np.abs(aim) - spread, 0)
        if not kept.any():
            kept[np.abs(aim).argmax()] = np.sign(aim[np.abs(aim).argmax()])
        v = unit(kept / np.abs(kept).max()) if kept.any() else v
        if self.roughness and bend:
            v = self._newton(v, g, h, self.roughness)
        best = (pull @ v) / (curvature @ v**2)
        return v * (best if best > 0 else length)

    def _newton(self, v: Array, g: Array, h: Array, roughness: Roughness) -> Array:
        """The bound's steps are tiny under strong smoothing. This one is kept if it is better."""
        bend, spread = self.weights
        free = v != 0 if self.nonnegative or self.sparse else np.ones(len(v), bool)
        slope = g - h * v - bend * self._bent(v) - spread * np.sign(v)
        slope = (slope - (slope @ v) * v) * free
        step = roughness.solve(np.where(free, h, 1e12 * (h.max() + bend)), bend, slope) * free

        def value(x: Array) -> float:
            return float(g @ x - h @ x**2 / 2 - self.cost(x))

        for size in (1, 0.3, 0.1, 0.01):
            moved = v + size * step
            moved = unit(moved * (moved * v > 0) if self.nonnegative or self.sparse else moved)
            if moved.any() and value(moved) > value(v):
                return moved
        return v

    def peaked(self, factor: Array) -> Array:
        """The factor, with one peak in each loading if the mode is unimodal."""
        if self.unimodal:
            factor = factor.copy()
            for index in np.ndindex(factor.shape[:-1]):
                row = factor[index]
                row[self.positions] = one_peak(row[self.positions] * self._units) / self._units
        return factor

    def _bent(self, rows: Array) -> Array:
        if self.roughness is None:
            return np.zeros_like(rows)
        return (self.roughness.matrix @ rows.reshape(-1, rows.shape[-1]).T).T.reshape(rows.shape)


def clipped_sweeps(factor: Array, target: Array, normal: Array) -> Array:
    """Each component in turn goes to its least-squares value, clipped at zero (HALS)."""
    curvature = diagonal(normal) + TINY
    aims, others = target / curvature.mT, normal / curvature[..., None]
    diagonal(others)[...] = 0
    factor = factor.copy()
    for r in [*range(factor.shape[1])] * SWEEPS:
        if others.shape[1] == 1:
            rest = (others[:, :, r] @ factor)[:, 0]
        else:
            rest = np.einsum("sir,sri->si", others[:, :, r], factor)
        np.maximum(np.subtract(aims[:, r], rest, out=rest), 0, out=factor[:, r])
    return factor


@dataclass(frozen=True)
class Penalty:
    """The penalties of all modes, on joined loadings."""

    modes: tuple[ModePenalty, ...]
    shape: tuple[int, ...]

    @property
    def strengths(self) -> Array:
        return np.array([[mode.smooth, mode.sparse] for mode in self.modes])

    @property
    def signs(self) -> "Penalty":
        """Its non-negativity alone, which is quick to climb under."""
        plain = (replace(mode, smooth=0.0, sparse=0.0, unimodal=False) for mode in self.modes)
        return replace(self, modes=tuple(plain))

    def cost(self, loadings: Array) -> Array:
        """The penalty of each start."""
        total = np.zeros(loadings.shape[:-2])
        for mode, factor in zip(self.modes, split(loadings, self.shape), strict=True):
            if mode.smooth or mode.sparse:
                total += mode.cost(mode.shaped(factor)).sum(axis=-1)
        return total

    def feasible(self, loadings: Array) -> Array:
        """Loadings that obey the constraints: non-negative modes keep their larger side."""
        factors = []
        for mode, factor in zip(self.modes, split(loadings, self.shape), strict=True):
            kept = np.zeros_like(factor)
            kept[..., mode.positions] = factor[..., mode.positions]
            if mode.nonnegative:
                side = np.where(np.vecdot(kept, np.abs(kept)) < 0, -1, 1)
                kept = np.maximum(kept * side[..., None], 0)
            factors.append(unit(mode.peaked(kept)))
        return join(factors)

    def restrain(self, leap: Array, update: Array) -> Array:
        """An extrapolation that keeps the zeros and signs of the update, where those matter."""
        matters = np.repeat([bool(m.nonnegative or m.sparse) for m in self.modes], self.shape)
        leap = np.where(matters & (leap * update <= 0), 0, leap)
        if any(mode.unimodal for mode in self.modes):
            return join(list(map(ModePenalty.peaked, self.modes, split(leap, self.shape))))
        return leap
