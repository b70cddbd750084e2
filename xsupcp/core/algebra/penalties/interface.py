"""What a penalty or constraint supplies, so that `ModePenalty` can update loadings under it."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from xsupcp.core.algebra.penalties.roughness import Roughness, ordered_positions
from xsupcp.core.results import Array


@dataclass(frozen=True, eq=False)
class ModeGrid:
    """The positions of one mode."""

    axes: tuple[Array, ...]  # the coordinates of its dimensions, if a penalty follows them
    seen: Array  # whether each position has an observed cell
    deviations: Array | None  # as in `Constraint`

    @cached_property
    def positions(self) -> Array:
        """The observed ones, sorted by coordinate if there is one axis."""
        return ordered_positions(self.axes, self.seen)

    @cached_property
    def units(self) -> Array | float:
        """The factor at each of `positions` from a solver's loading to the penalised one."""
        return 1.0 if self.deviations is None else self.deviations[self.positions]

    @cached_property
    def roughness(self) -> Roughness:
        return Roughness.along(self.axes, self.seen)


class LoadingPenalty:
    """One penalty on one mode. The defaults do nothing, so a subclass overrides what it needs.

    A differentiable penalty needs `cost`, `gradient` and `curvature_bound`. One with kinks needs
    `cost` and `prox`. Loadings come as rows of unit length, with an entry for each of
    `grid.positions`. So a plain sum of squares would be constant, and have no effect.

    One that compares neighbours must set `follows_coordinates`. Unobserved positions are left out,
    and a merged mode comes flattened. Without `is_stiff`, a strong penalty converges slowly.
    """

    # The argument of `fit`, and the field of `Constraint`.
    keyword: ClassVar[str]
    # False for a hard constraint, whose keyword only names modes.
    has_strength: ClassVar[bool] = True
    # The keywords of the hard constraints that come with it.
    implies: ClassVar[tuple[str, ...]] = ()
    # It is about the loading's shape, so it needs numeric coordinates. Under uneven noise it sees
    # loadings in the data's units, where others see them divided by the noise's deviation.
    follows_coordinates: ClassVar[bool] = False
    # It sets entries to exactly zero. Extrapolations and Newton steps then keep zeros and signs.
    makes_zeros: ClassVar[bool] = False
    # Its `curvature_bound` can dwarf the data's curvature, so it supplies `newton_step`.
    is_stiff: ClassVar[bool] = False
    # It supplies the whole update as `solve`. The mode must then have one dimension, and no other
    # penalty than those implied.
    solves_alone: ClassVar[bool] = False

    def __init__(self, strength: float, grid: ModeGrid) -> None:
        self.strength = strength
        self.grid = grid

    def cost(self, rows: Array) -> Array | float:
        """What each loading takes from the log-likelihood: (..., positions) to (...)."""
        return 0.0

    def gradient(self, row: Array) -> Array | float:
        """The gradient of the part of the cost that `prox` does not handle."""
        return 0.0

    def curvature_bound(self) -> float:
        """No eigenvalue of that part's Hessian is larger."""
        return 0.0

    def prox(self, aim: Array) -> Array:
        """Any positive multiple of the allowed unit v with the greatest aim·v − cost(v).

        For a norm, such as total variation, that is the usual proximal operator.
        """
        return aim

    def subgradient(self, row: Array) -> Array | float:
        """The slope of the whole cost, for the Newton step of a stiff penalty on the same mode."""
        return self.gradient(row)

    def project(self, factor: Array) -> Array:
        """A solver's loadings, at all positions, changed to obey a hard constraint."""
        return factor

    def newton_step(self, slope: Array, curvature: Array, free: Array) -> Array:
        """(diag(curvature) + Hessian)⁻¹ slope, in which only the `free` entries move."""
        raise NotImplementedError

    def solve(self, aim: Array, weights: Array, row: Array) -> Array:
        """An allowed curve near `aim` in weighted least squares, and no further than `row`."""
        raise NotImplementedError

    def choose_strength(self, rows: Array, precision: Array, rng: np.random.Generator) -> float:
        """The best strength for free loadings with this precision, if `AUTO_STRENGTHS` lists it."""
        raise NotImplementedError
