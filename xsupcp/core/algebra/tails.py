"""A noise variance σ²/τ for each sample, where τ is gamma with mean one: Student's t.

With the posteriors of τ and of the scores taken as independent, the likelihood has the lower bound

    the Gaussian log-likelihood at the expected τ  −  cost(τ)

which is exact at rank 0, and loses little where a sample has many more cells than scores.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from xsupcp.core.algebra.likelihood import condition, inverse_of
from xsupcp.core.algebra.nnls import nearest_nonnegative
from xsupcp.core.results import Array, Arrays

# The mean could fit a sample exactly if that had most of the total precision. So the degrees of
# freedom are kept high enough that no sample has more than 1/SHARERS of it.
SHARERS = 4
# The fewest degrees of freedom. Student's t needs more than 2 for a finite variance.
LEAST_FREEDOM = 3
# With this many degrees of freedom the noise is Gaussian in effect.
MOST_FREEDOM = 1e6
# One or two blank samples do no more harm than any other: see `freedom_for_blanks`.
FEWEST_BLANKS = 3
# The prior's variance is searched for within a factor of e²⁰ of the mean square.
LOG_RANGE = 20
# The relative change at which τ has converged. The likelihood's error is about its square.
TAU_TOLERANCE = 1e-8
# A bound on τ's iterations. Each multiplies the error by about rank / cells, so few are needed.
MOST_STEPS = 50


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
        """Each sample's `observed_sums` times its τ, and also τ and the expected misfit.

        Without a `ratio` the scores are free, as in least squares. The `penalty` of a ridge adds
        to each sample's Γ, whatever its τ.
        """
        overlap, products, squares = sums["overlap"], sums["products"], sums["squares"]
        tau, n_fitted = np.ones(len(squares)), np.zeros(len(squares))
        for _ in range(1 if ratio is None and not np.any(penalty) else MOST_STEPS):
            if ratio is None:
                own = overlap + penalty / tau[:, None, None]
                inverse = inverse_of(own)
                scores = np.vecdot(inverse, products[:, None])
                scores = nearest_nonnegative(scores, inverse)[0] if nonnegative else scores
            else:
                own = overlap * tau[:, None, None]
                scores, _, gain, _ = condition(
                    own + penalty, products * tau[:, None], expected, ratio, nonnegative
                )
                n_fitted = np.sum(own * gain, axis=(1, 2))
            left = squares - np.vecdot(scores, 2 * products - np.vecdot(overlap, scores[:, None]))
            left = np.maximum(left, 0)
            last = tau
            tau = (self.freedom + sums["count"] - n_fitted) / (self.freedom + left / self.variance)
            if np.abs(tau / last - 1).max() < TAU_TOLERANCE:
                break
        return sums | {
            "overlap": overlap * tau[:, None, None],
            "products": products * tau[:, None],
            "squares": squares * tau,
            "tau": tau,
            "misfit": left + self.variance * n_fitted / tau,
        }

    def cost(self, tau: Array, count: Array) -> Array:
        """What each sample's log-likelihood loses because its τ is estimated, and not known."""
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
            low = middle - LOG_RANGE
            log = low if excess(low) > 0 else brentq(excess, low, middle + LOG_RANGE, xtol=1e-10)
            return -value(freedom, log), log

        least = heaviest_tails(total, len(count), self.least_freedom)
        low, high = np.log([least, max(MOST_FREEDOM, 2 * least)])
        # Try the ends first: real data usually wants the lowest, and Gaussian noise the highest.
        ends = [end for end, by in ((low, 0.01), (high, -0.1)) if best_at(end) < best_at(end + by)]
        if not ends:
            ends = [minimize_scalar(lambda x: best_at(x)[0], bounds=(low, high)).x]
        best = min([*ends, np.clip(np.log(self.freedom), low, high)], key=best_at)
        loss, log = best_at(best)
        tails = Tails(float(np.exp(best)), self.variance * float(np.exp(log)), self.least_freedom)
        return tails, max(-loss - value(self.freedom, 0.0), 0.0)


def heaviest_tails(n_values: float, n_samples: int, least_freedom: float) -> float:
    """The fewest degrees of freedom that these samples allow."""
    return max(LEAST_FREEDOM + SHARERS * n_values / n_samples**2, least_freedom)


def freedom_for_blanks(count: Array, is_blank: Array) -> float:
    """The least degrees of freedom that keep blank samples to 1/SHARERS of the precision.

    A fit can match them all exactly. With heavier tails it would then take σ² to zero, and all
    other samples for outliers. With fewer than `FEWEST_BLANKS` there is no limit.
    """
    if is_blank.sum() < FEWEST_BLANKS:
        return 0.0
    return LEAST_FREEDOM + SHARERS * float(count[is_blank].sum()) / (np.sum(~is_blank) + 1)


def _stirling(x: Array | float) -> Array:
    """log Γ(x) − x log x + x, without the cancellation at large x."""
    series = np.log(2 * np.pi / x) / 2 + (1 - 1 / (30 * np.square(x))) / (12 * x)
    return np.where(np.less(x, 200), gammaln(x) - x * np.log(x) + x, series)
