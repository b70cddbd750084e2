"""Where an ascent goes next: by EM, or in a valley by Gauss–Newton."""

from copy import copy
from math import prod
from typing import Self

import numpy as np

from xsupcp.core.algebra.curvature import gauss_newton
from xsupcp.core.algebra.likelihood import Covariance, Evaluation
from xsupcp.core.algebra.tensor import TINY, gram, lengths, unit
from xsupcp.core.algebra.updates import Iteration
from xsupcp.core.results import Array

# Two components with this cosine, in any mode or in their scores, make a valley in which EM crawls.
ALIKE = 0.7
# The damping of the first Gauss–Newton step. Nielsen's rule adapts it from there.
FIRST_DAMPING = 0.03
# A floor on the damping, since CP's scaling freedom makes the undamped system singular.
LEAST_DAMPING = 1e-7
# A step that gains this share of its linear prediction was too short. The best length gains half.
TOO_SHORT = 0.65


class Steps:
    """A rule for the next point of an ascent. Each of its arrays has an entry for each start."""

    def can_retreat(self, least: Array) -> Array:
        """For starts whose last step fell: whether a safer step is left that could gain `least`."""
        raise NotImplementedError

    def next(
        self, here: Iteration, now: Evaluation, gain: Array, ratio: Array
    ) -> tuple[Array, Array]:
        """The next point and its Θ. `gain` is over each start's best point, and `ratio` Θ there."""
        raise NotImplementedError

    def take(self, starts: Array) -> Self:
        kept = copy(self)
        vars(kept).update({k: v[starts] for k, v in vars(self).items() if type(v) is np.ndarray})
        return kept


class Extrapolated(Steps):
    """EM with Nesterov's momentum. It works with any mask and constraints.

    If the likelihood falls, the start goes back to the plain EM update, which never lowers it.
    """

    def __init__(self, point: Array) -> None:
        self._plain, self._streak = point, np.zeros(len(point))

    def can_retreat(self, least: Array) -> Array:
        return self._streak > 1

    def next(
        self, here: Iteration, now: Evaluation, gain: Array, ratio: Array
    ) -> tuple[Array, Array]:
        rose, updated = gain >= 0, here.update(now)
        updated[~rose] = self._plain[~rose]
        self._streak = streak = (self._streak + 1) * rose
        leap = (np.maximum(streak - 1, 0) / (streak + 2))[:, None, None] * (updated - self._plain)
        self._plain = updated
        return here.restrain(updated + leap, updated), ratio


class GaussNewton(Steps):
    """Damped Gauss–Newton. A step that falls is tried again at a quarter of its length."""

    def __init__(self, point: Array, covariance: Covariance) -> None:
        self._is_diagonal = covariance == "diagonal"
        # Each start's best point, the step from it that is being tried, and the slope along that.
        self._point, self._step = point, np.zeros(point.shape)
        self._slope, self._streak = np.zeros((2, len(point)))
        self._damping = np.full(len(point), FIRST_DAMPING / 2)

    def can_retreat(self, least: Array) -> Array:
        return self._slope > least / 100

    def next(
        self, here: Iteration, now: Evaluation, gain: Array, ratio: Array
    ) -> tuple[Array, Array]:
        fell, point, totals = gain < 0, here.point, here.sketch.totals
        share = np.minimum(np.maximum(gain, 0), self._slope) / (self._slope + TINY)
        change = np.where(fell, 4, np.maximum(1 - (4 * share - 1) ** 3, 1 / 3))  # Nielsen's rule
        self._damping = np.maximum(self._damping * change, LEAST_DAMPING)
        n_random = totals.n_samples if self._is_diagonal else None
        gradient, step = gauss_newton(
            here.factors,
            here.targets(now),
            now,
            n_random,
            totals.n_fixed,
            self._damping,
            self._step,
            here.sketch.ridge,
        )
        # Gauss–Newton ignores the residual's curvature, so its steps are too short where the
        # residual is as large as a component. Add momentum after several such steps in a row.
        self._streak = (self._streak + 1) * (share > TOO_SHORT)
        if (streak := np.maximum(self._streak - 1, 0)).any():
            is_uphill = np.vecdot(self._step, gradient).sum(axis=1) > 0
            step += (is_uphill * streak / (streak + 2))[:, None, None] * self._step
        slope = np.vecdot(step, gradient).sum(axis=1) / now.noise_variance
        if fell.any():
            point = np.where(fell[:, None, None], self._point, point)
            step[fell], slope[fell] = self._step[fell] / 4, self._slope[fell] / 4
        self._point, self._step, self._slope = point, step, np.maximum(slope, 0)

        sizes = lengths(point := point + step, here.sketch.shape)
        if self._is_diagonal:  # A longer loading stands for a larger variance.
            ratio = ratio * np.clip(sizes.prod(axis=-1, keepdims=True) ** 2, 0.1, 10)
        return point / sizes.repeat(here.sketch.shape, axis=-1), ratio


def is_in_valley(here: Iteration, now: Evaluation) -> bool:
    """Whether Gauss–Newton applies, and most starts would repay its cost."""
    sketch, rank = here.sketch, here.point.shape[1]
    if any(each is not None for each in (sketch.mask, sketch.penalty, sketch.samples)):
        return False
    if sketch.holds_loadings or rank < 2 or prod(sketch.shape) == max(sketch.shape):
        return False
    factors = [unit(now.scores), *(each for each in here.factors if each.shape[-1] > 1)]
    cosines = np.abs([gram(factor) for factor in factors]) - np.eye(rank)
    return bool(np.mean(cosines.max(axis=(0, 2, 3)) > ALIKE) >= 0.5)
