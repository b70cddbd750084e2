"""A noise variance σ²/τ for each sample, where τ is gamma with mean one: Student's t.

With the posteriors of τ and of the scores taken as independent, the likelihood has the lower bound

    the Gaussian log-likelihood at the expected τ  −  cost(τ)

which is exact at rank 0, and loses little where a sample has many more cells than scores.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from xsupcp.core.algebra.likelihood import JITTER, condition
from xsupcp.core.algebra.nnls import nearest_nonnegative
from xsupcp.core.results import Array, Arrays

# The mean could fit a sample exactly if that had most of the precision. The degrees of freedom
# keep each to a share of one over this. They also keep the variance finite.
SHARERS, FEWEST, MOST = 4, 3, 1e6
# From this many blank samples on, that share needs more degrees of freedom.
FEWEST_BLANKS = 3
# The prior's variance stays within this logarithm of the mean square.
REACH = 20
# A precision's error costs its square, and falls by the share of the values that scores take.
SETTLED, MOST_STEPS = 1e-8, 50


class Tails(NamedTuple):
    """The prior of the samples' noise variances."""

    freedom: float
    variance: float
    least_freedom: float = 0.0

    def reweighted(
        self,
        sums: Arrays,
        expected: Array,
        ratio: Array | None,
        nonnegative: bool = False,
        penalty: Array | float = 0.0,
    ) -> Arrays:
        """Samples' `observed_sums` times their τ, with that and their expected misfit.

        Without a `ratio` the scores are free, as in least squares. The `penalty` of a ridge adds
        to each sample's Γ, whatever its τ.
        """
        overlap, products, squares = sums["overlap"], sums["products"], sums["squares"]
        tau, spent = np.ones(len(squares)), np.zeros(len(squares))
        for _ in range(1 if ratio is None and not np.any(penalty) else MOST_STEPS):
            if ratio is None:
                own = overlap + penalty / tau[:, None, None]
                inverse = np.linalg.inv(own + JITTER * np.eye(overlap.shape[-1]))
                scores = np.vecdot(inverse, products[:, None])
                scores = nearest_nonnegative(scores, inverse)[0] if nonnegative else scores
            else:
                own = overlap * tau[:, None, None]
                scores, _, gain, _ = condition(
                    own + penalty, products * tau[:, None], expected, ratio, nonnegative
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

        counts, repeats = np.unique(count, return_counts=True)
        misfit, total = misfit / self.variance, count.sum()
        middle = np.log(misfit.sum() / total + 1e-30)

        def value(freedom: float, log_variance: float) -> float:
            tau = (freedom + count) / (freedom + misfit * np.exp(-log_variance))
            constant = repeats @ (_stirling((freedom + counts) / 2) - _stirling(freedom / 2))
            return constant + ((freedom + count) @ np.log(tau) - total * (log_variance + 1)) / 2

        @cache
        def best_at(log_freedom: float) -> tuple[float, float]:
            """The loss, and the variance at which the precisions have a mean of one."""
            freedom = np.exp(log_freedom)

            def excess(log: float) -> float:
                return (freedom + count) @ (1 / (freedom + misfit * np.exp(-log))) - len(count)

            # Samples of zeros are fitted exactly, and could otherwise take the variance to zero.
            low = middle - REACH
            log = low if excess(low) > 0 else brentq(excess, low, middle + REACH, xtol=1e-10)
            return -value(freedom, log), log

        least = max(FEWEST + SHARERS * count.mean() / len(count), self.least_freedom)
        low, high = np.log([least, max(MOST, 2 * least)])
        # The least freedom is the usual answer, and even noise takes the most.
        ends = [end for end, by in ((low, 0.01), (high, -0.1)) if best_at(end) < best_at(end + by)]
        if not ends:
            ends = [minimize_scalar(lambda x: best_at(x)[0], bounds=(low, high)).x]
        best = min([*ends, np.clip(np.log(self.freedom), low, high)], key=best_at)
        loss, log = best_at(best)
        tails = Tails(float(np.exp(best)), self.variance * float(np.exp(log)), self.least_freedom)
        return tails, max(-loss - value(self.freedom, 0.0), 0.0)


def freedom_for_blanks(count: Array, is_blank: Array) -> float:
    """The least degrees of freedom that keep blank samples to that share of the precision.

    A fit can match them all exactly. With heavier tails it would then take σ² to zero, and all
    other samples for outliers. One or two do no more than any sample could, and give zero.
    """
    if is_blank.sum() < FEWEST_BLANKS:
        return 0.0
    return FEWEST + SHARERS * float(count[is_blank].sum()) / (np.sum(~is_blank) + 1)


def _stirling(x: Array | float) -> Array:
    """log Γ(x) − x log x + x, without the cancellation at large x."""
    series = np.log(2 * np.pi / x) / 2 + (1 - 1 / (30 * np.square(x))) / (12 * x)
    return np.where(np.less(x, 200), gammaln(x) - x * np.log(x) + x, series)
