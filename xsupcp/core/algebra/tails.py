"""A noise variance σ²/τ for each sample, where τ is gamma with mean one: Student's t.

With the posteriors of τ and of the scores taken as independent, the likelihood has the lower bound

    the Gaussian log-likelihood at the expected τ  −  cost(τ)

which is exact at rank 0, and loses little where a sample has many more cells than scores.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from xsupcp.core.algebra.likelihood import RIDGE, condition
from xsupcp.core.algebra.nnls import nearest_nonnegative
from xsupcp.core.results import Array, Arrays

# The mean could fit a sample exactly if that had most of the precision. The degrees of freedom
# keep each to a share of one over this. They also keep the variance finite.
SHARERS, FEWEST, MOST = 4, 3, 1e6
# The prior's variance stays within this logarithm of the mean square.
LOWEST = 20
# A precision's error costs its square, and falls by the share of the values that scores take.
SETTLED, MOST_STEPS = 1e-8, 50


class Tails(NamedTuple):
    """The prior of the samples' noise variances."""

    freedom: float
    variance: float

    def reweighted(
        self, sums: Arrays, expected: Array, ratio: Array | None, nonnegative: bool = False
    ) -> Arrays:
        """Samples' `observed_sums` times their τ, with that and their expected misfit.

        Without a `ratio` the scores are free, as in least squares.
        """
        overlap, products, squares = sums["overlap"], sums["products"], sums["squares"]
        tau, spent = np.ones(len(squares)), np.zeros(len(squares))
        for _ in range(1 if ratio is None else MOST_STEPS):
            if ratio is None:
                inverse = np.linalg.inv(overlap + RIDGE * np.eye(overlap.shape[-1]))
                scores = np.vecdot(inverse, products[:, None])
                scores = nearest_nonnegative(scores, inverse)[0] if nonnegative else scores
            else:
                own = overlap * tau[:, None, None]
                scores, _, gain, _ = condition(
                    own, products * tau[:, None], expected, ratio, nonnegative
                )
                spent = np.sum(own * gain, axis=(1, 2))
            left = squares - np.vecdot(scores, 2 * products - np.vecdot(overlap, scores[:, None]))
            left = np.maximum(left, 0)
            last = tau
            tau = (self.freedom + sums["count"] - spent) / (self.freedom + left / self.variance)
            if np.abs(tau / last - 1).max() < SETTLED:
                break
        return sums | {
            "overlap": overlap * tau[:, None, None],
            "products": products * tau[:, None],
            "squares": squares * tau,
            "tau": tau,
            "misfit": left + self.variance * spent / tau,
        }

    def cost(self, tau: Array, count: Array) -> Array:
        """What it takes from each sample's log-likelihood that its variance was not known."""
        half, whole = self.freedom / 2, (self.freedom + count) / 2
        return half * (tau - 1 - np.log(tau)) + _stirling(half) - _stirling(whole)

    def refitted(self, misfit: Array, count: Array) -> tuple["Tails", float]:
        """The best prior for these expected sums of squares, and what it gains."""
        from scipy.optimize import brentq, minimize_scalar

        counts, which = np.unique(count, return_inverse=True)
        misfit = misfit / self.variance

        def value(freedom: float, variance: float) -> float:
            tau, half = (freedom + count) / (freedom + misfit / variance), freedom / 2
            constant = _stirling((freedom + counts) / 2)[which] - _stirling(half)
            return float(np.sum(constant + (half + count / 2) * np.log(tau)) - level(variance))

        def level(variance: float) -> float:
            return count.sum() * (np.log(variance) + 1) / 2

        def best_variance(freedom: float) -> float:
            def excess(log: float) -> float:
                return np.mean((freedom + count) / (freedom + misfit * np.exp(-log))) - 1

            # Most samples can be fitted exactly, as those of zeros are. The rest then set it.
            low, high = np.log(misfit.sum() / count.sum() + 1e-30) + np.array([-LOWEST, 1])
            return float(np.exp(low if excess(low) > 0 else brentq(excess, low, high + 20)))

        def loss(log: float) -> float:
            return -value(np.exp(log), best_variance(np.exp(log)))

        least = FEWEST + SHARERS * count.mean() / len(count)
        ends = np.log([least, max(MOST, 2 * least)])
        inside = minimize_scalar(loss, bounds=ends, options={"xatol": 1e-6}).x
        freedom = float(np.exp(log := min([*ends, inside], key=loss)))
        gain = -loss(log) - value(self.freedom, 1.0)
        return Tails(freedom, self.variance * best_variance(freedom)), max(gain, 0.0)


def _stirling(x: Array | float) -> Array:
    """log Γ(x) − x log x + x, without the cancellation at large x."""
    series = np.log(2 * np.pi / x) / 2 + (1 - 1 / (30 * np.square(x))) / (12 * x)
    return np.where(np.less(x, 200), gammaln(x) - x * np.log(x) + x, series)
