"""The update of loadings under the penalties in `penalties/kinds.py`, which all methods share.

`Constraint` is what a call asks of one mode. `ModePenalty` applies that at the mode's observed
positions, and `Penalty` holds one of those for each mode.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from xsupcp.core.algebra.nnls import clipped_sweeps
from xsupcp.core.algebra.penalties.interface import LoadingPenalty, ModeGrid
from xsupcp.core.algebra.penalties.kinds import AUTO_STRENGTHS, PENALTIES, VANISHED, Constraint
from xsupcp.core.algebra.tensor import TINY, join, split, unit
from xsupcp.core.results import Array

__all__ = ["Constraint", "ModePenalty", "Penalty"]


@dataclass(frozen=True, kw_only=True)
class ModePenalty(Constraint):
    """All the penalties of one mode. Loadings are zero at the positions that were not observed."""

    grid: ModeGrid

    @classmethod
    def of(cls, constraint: Constraint, seen: Array) -> "ModePenalty":
        return cls(**vars(constraint), grid=ModeGrid(constraint.axes, seen, constraint.deviations))

    @cached_property
    def parts(self) -> list[LoadingPenalty]:
        return [PENALTIES[keyword](strength, self.grid) for keyword, strength in self.asked.items()]

    @property
    def is_free(self) -> bool:
        return not self.parts

    @cached_property
    def has_cost(self) -> bool:
        return any(part.has_strength for part in self.parts)

    @cached_property
    def makes_zeros(self) -> bool:
        return any(part.makes_zeros for part in self.parts)

    @cached_property
    def solves_alone(self) -> bool:
        return any(part.solves_alone for part in self.parts)

    @cached_property
    def _is_only_nonnegative(self) -> bool:
        return not self.besides_nonnegative

    def with_strengths(self, strengths: dict[str, Any]) -> "ModePenalty":
        return replace(self, **strengths)

    def cost(self, factor: Array) -> Array | float:
        """The penalty of each of a solver's loadings."""
        rows = factor[..., self.grid.positions]
        if self.deviations is not None:
            rows = unit(rows * self.grid.units)
        return sum(part.cost(rows) for part in self.parts)

    def project(self, factor: Array) -> Array:
        """The loadings, changed to obey the hard constraints."""
        for part in self.parts:
            factor = part.project(factor)
        return factor

    def update(self, factor: Array, target: Array, normal: Array, noise: Array) -> Array:
        """Improve each component in turn. `normal` is (starts, length or 1, rank, rank)."""
        if self._is_only_nonnegative:  # All starts can then go at once.
            clipped = clipped_sweeps(factor, target, normal)
            return clipped + (VANISHED * ~clipped.any(axis=-1, keepdims=True)) * factor
        factor, at, units = factor.copy(), self.grid.positions, self.grid.units
        for r in range(factor.shape[1]):
            rows = factor[:, r]
            curvature = np.broadcast_to(normal[..., r, r] + TINY, rows.shape) / noise[:, None]
            pull = (target[:, r] - np.vecdot(normal[..., r, :], factor.mT)) / noise[:, None]
            pull += curvature * rows
            for s, row in enumerate(rows):
                old = row[at] * units
                new = self._improve(old, pull[s, at] / units, curvature[s, at] / units**2)
                row[:] = 0
                row[at] = new / units
        return factor

    def _improve(self, row: Array, pull: Array, curvature: Array) -> Array:
        """Raise pull·x − curvature·x²/2 − cost(x/‖x‖): first the direction, then the length."""
        for part in self.parts:
            if part.solves_alone:
                return part.solve(pull / curvature, curvature, row)
        # In the direction v = x/‖x‖, the objective is g·v − h·v²/2 − cost(v).
        length = float(np.linalg.norm(row))
        v, g, h = row / length, length * pull, length**2 * curvature
        v = self._proximal_step(v, g, h)
        for part in self.parts:
            if part.is_stiff:
                v = self._newton_step(v, g, h, part)
        best = (pull @ v) / (curvature @ v**2)
        return v * (best if best > 0 else length)

    def _proximal_step(self, v: Array, g: Array, h: Array) -> Array:
        """Maximise a lower bound that is exact at v, so that the objective cannot fall."""
        bound = h.max() + sum(part.curvature_bound() for part in self.parts)
        aim = g + (bound - h) * v
        for part in self.parts:
            aim -= part.gradient(v)
        for part in self.parts:
            aim = part.prox(aim)
        return unit(aim / np.abs(aim).max()) if aim.any() else v

    def _newton_step(self, v: Array, g: Array, h: Array, stiff: LoadingPenalty) -> Array:
        """Proximal steps are tiny under a stiff penalty. This one is kept only if it gains."""
        free = v != 0 if self.makes_zeros else np.ones(len(v), bool)
        slope = g - h * v
        for part in self.parts:
            slope -= part.subgradient(v)
        slope = (slope - (slope @ v) * v) * free
        step = stiff.newton_step(slope, h, free)

        def value(x: Array) -> float:
            return float(g @ x - h @ x**2 / 2 - sum(part.cost(x) for part in self.parts))

        before = value(v)
        for size in (1, 0.3, 0.1, 0.01):
            moved = v + size * step
            moved = unit(moved * (moved * v > 0) if self.makes_zeros else moved)
            if moved.any() and value(moved) > before:
                return moved
        return v


@dataclass(frozen=True)
class Penalty:
    """The penalties of all modes, on joined loadings."""

    modes: tuple[ModePenalty, ...]
    shape: tuple[int, ...]

    @property
    def strengths(self) -> Array:
        """As `Fit.strengths` keeps them."""
        return np.array(
            [[getattr(mode, keyword) for keyword in AUTO_STRENGTHS] for mode in self.modes]
        )

    @property
    def only_nonnegative(self) -> "Penalty":
        """Its non-negativity alone, under which updates are fast."""
        modes = (
            mode.with_strengths(dict.fromkeys(mode.besides_nonnegative, 0.0)) for mode in self.modes
        )
        return replace(self, modes=tuple(modes))

    def cost(self, loadings: Array) -> Array:
        """The penalty of each start."""
        total = np.zeros(loadings.shape[:-2])
        for mode, factor in zip(self.modes, split(loadings, self.shape), strict=True):
            if mode.has_cost:
                total += np.sum(mode.cost(factor), axis=-1)
        return total

    def feasible(self, loadings: Array) -> Array:
        """Unit loadings that obey the hard constraints, and are zero where nothing was observed."""
        factors = []
        for mode, factor in zip(self.modes, split(loadings, self.shape), strict=True):
            factors.append(unit(mode.project(np.where(mode.grid.seen, factor, 0))))
        return join(factors)

    def restrain(self, leap: Array, update: Array) -> Array:
        """An extrapolation beyond an update, brought back within the constraints."""
        keeps_signs = np.repeat([mode.makes_zeros for mode in self.modes], self.shape)
        leap = np.where(keeps_signs & (leap * update <= 0), 0, leap)
        for mode, factor in zip(self.modes, split(leap, self.shape), strict=True):
            if mode.solves_alone:
                factor[...] = mode.project(factor)
        return leap
