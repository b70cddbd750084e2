"""Non-negative, smooth, sparse and unimodal loadings, and the table of their keywords.

The objective is the log-likelihood less, for each unit loading v of a mode of length p,

    smooth · p · vᵀΩv / 2  +  sparse · √p · ‖v‖₁.

The loadings have no units and the objective is in nats, so the strengths have none either.

A new penalty needs a class here (see `interface.py`), an entry in `PENALTIES`, a field in
`Constraint`, and its keyword in `fit` in accessor.py and in `SupCP` in sklearn.py.
"""

from dataclasses import dataclass, replace

import numpy as np

from xsupcp.core.algebra.penalties import risk
from xsupcp.core.algebra.penalties.interface import LoadingPenalty
from xsupcp.core.algebra.penalties.unimodal import one_peak
from xsupcp.core.algebra.tensor import soft_threshold, unit
from xsupcp.core.results import Array

# A loading of zeros has no direction, so it keeps its old one at this negligible length.
VANISHED = 1e-20


class Nonnegative(LoadingPenalty):
    """No entry is below zero."""

    keyword = "nonnegative"
    has_strength = False
    makes_zeros = True

    def prox(self, aim: Array) -> Array:
        return np.maximum(aim, 0)

    def project(self, factor: Array) -> Array:
        """A loading's sign is arbitrary, so it keeps the side with the larger sum of squares."""
        side = np.where(np.vecdot(factor, np.abs(factor)) < 0, -1, 1)
        return np.maximum(factor * side[..., None], 0)


class Smooth(LoadingPenalty):
    """The integral of the squared second derivative."""

    keyword = "smooth"
    follows_coordinates = True
    is_stiff = True

    @property
    def weight(self) -> float:
        return self.strength * len(self.grid.positions)

    def cost(self, rows: Array) -> Array:
        return self.weight * np.vecdot(rows, self.grid.roughness.times(rows)) / 2

    def gradient(self, row: Array) -> Array:
        return self.weight * self.grid.roughness.times(row)

    def curvature_bound(self) -> float:
        return self.weight * self.grid.roughness.bound

    def newton_step(self, slope: Array, curvature: Array, free: Array) -> Array:
        # A huge curvature holds an entry in place, and keeps the matrix banded.
        curvature = np.where(free, curvature, 1e12 * (curvature.max() + self.weight))
        return self.grid.roughness.solve(curvature, self.weight, slope) * free

    def choose_strength(self, rows: Array, precision: Array, rng: np.random.Generator) -> float:
        return risk.best_smoothness(self.grid.roughness, rows, precision, rng)


class Sparse(LoadingPenalty):
    """The sum of absolute values (the lasso)."""

    keyword = "sparse"
    makes_zeros = True

    @property
    def weight(self) -> float:
        return self.strength * len(self.grid.positions) ** 0.5

    def cost(self, rows: Array) -> Array:
        return self.weight * np.abs(rows).sum(axis=-1)

    def prox(self, aim: Array) -> Array:
        kept = soft_threshold(aim, self.weight)
        if not kept.any():  # The best unit vector then has a single entry.
            largest = np.abs(aim).argmax()
            kept[largest] = np.sign(aim[largest])
        return kept

    def subgradient(self, row: Array) -> Array:
        return self.weight * np.sign(row)

    def choose_strength(self, rows: Array, precision: Array, rng: np.random.Generator) -> float:
        return risk.best_sparseness(rows, precision)


class Unimodal(LoadingPenalty):
    """Non-negative, with one peak along the coordinate."""

    keyword = "unimodal"
    has_strength = False
    implies = ("nonnegative",)
    follows_coordinates = True
    solves_alone = True

    def solve(self, aim: Array, weights: Array, row: Array) -> Array:
        curve = one_peak(aim, weights, int(row.argmax()))
        return curve if curve.any() else VANISHED * unit(row)

    def project(self, factor: Array) -> Array:
        positions, units = self.grid.positions, self.grid.units
        factor = factor.copy()
        for index in np.ndindex(factor.shape[:-1]):
            row = factor[index]
            row[positions] = one_peak(row[positions] * units) / units
        return factor


# By keyword. Where a mode has several, `prox` and `project` are applied in this order.
PENALTIES: dict[str, type[LoadingPenalty]] = {
    kind.keyword: kind for kind in (Nonnegative, Smooth, Sparse, Unimodal)
}
# The strengths that a fit can choose from the data. Any other must be given. These are the columns
# of `Fit.strengths`, so to add one changes the formats of saved models and checkpoints.
AUTO_STRENGTHS = ("smooth", "sparse")


@dataclass(frozen=True)
class Constraint:
    """What is asked of one mode, with a field for each keyword. NaN is a strength to be chosen."""

    nonnegative: bool = False
    smooth: float = 0.0
    sparse: float = 0.0
    unimodal: bool = False

    axes: tuple[Array, ...] = ()  # the coordinates of its dimensions, if a penalty follows them
    # The noise's relative deviation at each position, if a penalty must undo the division by it.
    deviations: Array | None = None

    @property
    def asked(self) -> dict[str, float]:
        """The strength of each penalty that is in use, which is True for a hard constraint."""
        return {keyword: value for keyword in PENALTIES if (value := getattr(self, keyword))}

    @property
    def besides_nonnegative(self) -> list[str]:
        """The keywords in use but for `nonnegative`. They are slower, and some methods refuse."""
        return [keyword for keyword in self.asked if keyword != "nonnegative"]

    @property
    def depends_on_noise(self) -> bool:
        """Whether the mode's cost would change with noise variances that are fitted along it."""
        return any(
            not PENALTIES[keyword].follows_coordinates for keyword in self.besides_nonnegative
        )

    @property
    def fingerprint(self) -> str:
        """The text by which a checkpoint knows it. Old files have the first three values."""
        words = [f"{self.nonnegative} {self.smooth} {self.sparse}"]
        for keyword in self.besides_nonnegative:
            if not PENALTIES[keyword].has_strength:
                words.append(keyword)
            elif keyword not in AUTO_STRENGTHS:
                words.append(f"{keyword}={self.asked[keyword]}")
        return " ".join(words)

    def whitened(self, deviations: Array) -> "Constraint":
        """For data that is divided by the noise's `deviations` along the mode."""
        has_shape = any(PENALTIES[keyword].follows_coordinates for keyword in self.asked)
        is_needed = has_shape and np.ptp(deviations) > 0
        return replace(self, deviations=deviations / deviations.max() if is_needed else None)
