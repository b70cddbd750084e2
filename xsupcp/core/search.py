"""Looking for the best maximum on a summary: a quick look, and a long one if that leaves doubt."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xsupcp.core.ascent import Candidates, anneal, ascend
from xsupcp.core.likelihood import NOISE_FLOOR, Covariance, tolerance
from xsupcp.core.moves import grow, prune, residual, worth
from xsupcp.core.results import Array
from xsupcp.core.starts import random_starts, spectral_starts
from xsupcp.core.summary import ALL_ROWS, Compressed, Summary, compress
from xsupcp.core.task import Settings
from xsupcp.core.tensor import gram, split

QUICK_STARTS, QUICK_ITERATIONS = 4, 30
# Starts stop this much sooner than the fit: they only have to be told apart.
LOOSENESS = 30
# A thorough search runs up to this many starts, and ends when enough of them agree,
MOST_STARTS, ENOUGH = 8, 3
# or after this many rounds without a gain,
PATIENCE = 4
# or after about this many multiplications, which is a few seconds.
BUDGET = 3e10
LONG_ITERATIONS, ROUND_ITERATIONS, GROWN_ITERATIONS = 2000, 100, 20
# From this rank there are so many maxima that starts which all differ get as many again.
MANY_COMPONENTS = 12
# A summary of fewer values than this gains nothing by shrinking.
FEW_VALUES = 20_000
# Components this many times stronger than the rest of the data leave no room for doubt.
CLEAR = 20


class Found(NamedTuple):
    """The best candidate of a search, and how far to trust it."""

    best: Candidates
    n_starts: int
    n_agreeing: int
    settled: bool  # whether a longer search would be wasted
    clearance: float = 0.0  # how many times the weakest component outweighs whatever is left
    weakest: float = 0.0  # the sum of squares that it explains


@dataclass(frozen=True)
class Search:
    """A search at one rank."""

    summary: Summary
    rank: int
    covariance: Covariance
    settings: Settings
    rng: np.random.Generator

    def first(self) -> Found:
        """The starts that the settings ask for, or else a quick look."""
        settings = self.settings
        if settings.is_own_search:
            return self._quick()
        starts = anneal(self.summary, self._starts(), self.covariance, settings.anneal, self.rng)
        if len(starts.loadings) == 1:
            return Found(starts, 1, 1, True)
        found = self._climb(starts, 3 * ROUND_ITERATIONS)
        return Found(found.best(), len(found.loadings), self._agreeing(found), True)

    def beyond(self, found: Found, smaller: Candidates | None) -> Found:
        """Also try the fit of a lower rank, with the components that its residual suggests."""
        best = self._climb(found.best, 2)
        smaller = best if smaller is None else smaller
        space = self._space(best, smaller)
        inner, start = replace(self, summary=space.summary), _shrunk(space, smaller)
        if extra := self.rank - smaller.ratio.shape[-1]:
            grown = grow(space.summary, start, self.covariance, extra, 8, self.rng)
        else:
            grown = inner._round(start, 0)
        both = inner._climb(Candidates.of([_shrunk(space, best), grown]), QUICK_ITERATIONS)
        return found._replace(best=_expanded(space, both.best()))

    def thorough(self, found: Found) -> Found:
        """Improve several starts side by side until they agree.

        In each round a start takes on the strongest components of its residual, climbs, and
        drops its weakest again. That frees it where two components share one, or one fits noise.
        """
        space = self._space(self._climb(found.best, GROWN_ITERATIONS))
        inner = replace(self, summary=space.summary)
        cost = inner._cost()
        count = int(np.clip(BUDGET / (8 * ROUND_ITERATIONS * cost), 1, MOST_STARTS))
        fresh = Candidates.at(inner._mixed_starts(count - 1))
        # Real data has long, shallow valleys, which only an unbroken climb gets through.
        iterations = int(np.clip(2 * BUDGET / (cost * count), ROUND_ITERATIONS, LONG_ITERATIONS))
        pool = inner._climb(Candidates.of([_shrunk(space, found.best), fresh]), iterations)
        n_starts = count
        if count > 1 and self.rank >= MANY_COMPONENTS and inner._agreeing(pool) == 1:
            more = inner._climb(Candidates.at(inner._mixed_starts(count)), iterations)
            pool, n_starts = Candidates.of([pool, more]).best(count), 2 * count

        stale = 0
        affordable = int(BUDGET / (ROUND_ITERATIONS * cost * count))
        for turn in range(max(3 * PATIENCE // min(count, 2), affordable)):
            before = pool.log_likelihood.max()
            pool = inner._round(pool, turn)
            gained = pool.log_likelihood.max() > before + inner._margin(pool)
            stale = 0 if gained else stale + 1
            if stale and (stale == PATIENCE or inner._agreeing(pool) >= min(ENOUGH, count)):
                break
        best = inner._climb(pool.best(), int(BUDGET / cost))
        return Found(_expanded(space, best), n_starts, inner._agreeing(pool), True)

    def _cost(self) -> int:
        """About the time of one start's iteration, in multiplications."""
        summary, rank = self.summary, self.rank
        cost = 2 * rank * (summary.rows.size + rank * sum(summary.shape)) + 100 * rank**3
        if summary.mask is not None:  # Each index has its own normal equations.
            cost += rank**2 * (3 * summary.mask.size + 200 * sum(summary.shape))
        return cost

    def _round(self, pool: Candidates, turn: int) -> Candidates:
        extra = max(1 + turn % 2, self.rank // 10)
        tries = int(
            np.clip(BUDGET / (1500 * self.summary.rows.size), 2 * extra, 16 << min(turn, 4))
        )
        grown = grow(self.summary, pool, self.covariance, extra, tries, self.rng)
        moved = prune(self.summary, self._climb(grown, GROWN_ITERATIONS), self.covariance, extra)
        moved = self._climb(moved, ROUND_ITERATIONS)
        better = np.arange(len(pool.loadings))
        better += len(better) * (moved.log_likelihood > pool.log_likelihood)
        return Candidates.of([pool, moved]).take(better)

    def _quick(self) -> Found:
        # Two spare directions per mode, unless there are so many modes that they multiply up.
        size = self.rank + 2 * (len(self.summary.shape) < 3 or self.rank < 3)
        space = compress(self.summary, size, self.rng)
        inner = replace(self, summary=space.summary)
        cost = 2 * self.rank * space.summary.rows.size * QUICK_ITERATIONS
        count = int(np.clip(BUDGET / cost, 1, QUICK_STARTS))
        starts = Candidates.at(spectral_starts(space.summary, self.rank, count, self.rng))
        found = inner._climb(starts, QUICK_ITERATIONS, enough=2)
        best, n_agreeing = found.best(), inner._agreeing(found)
        weakest = float(worth(space.summary, best, self.covariance).min())
        clearance = weakest / inner._largest_left(best)
        settled = clearance > (2 if n_agreeing > 1 else CLEAR)
        return Found(_expanded(space, best), count, n_agreeing, settled, clearance, weakest)

    def _largest_left(self, best: Candidates) -> float:
        """No missed component could explain more than the leading direction of the residual."""
        left = residual(self.summary, best, self.covariance).rows
        largest = np.linalg.eigvalsh(gram(left if len(left) < left.shape[1] else left.T))[-1]
        return max(float(largest), NOISE_FLOOR * self.summary.totals.squares)

    def _space(self, *known: Candidates) -> Compressed:
        """The leading directions of each mode, unless the components found so far reach beyond."""
        # A single mode's loadings are mixtures of the rows, so that many directions lose nothing.
        size = len(self.summary.rows) * (self.summary.rows.shape[1] == max(self.summary.shape))
        space = compress(self.summary, max(size, self.rank + 10), self.rng)
        for candidate in known:
            factors = split(space.project(candidate.loadings), space.summary.shape)
            if min(np.vecdot(factor, factor).min() for factor in factors) < 0.9:
                return Compressed.whole(self.summary)
        # Fewer rows too, unless a component is faint enough to be spread over all of them.
        fewer = space.with_rows(2 * self.rank + 10)
        if fewer is space or space.summary.rows.size < FEW_VALUES:
            return space
        start = _shrunk(space, known[0])
        kept, whole = (worth(each.summary, start, self.covariance) for each in (fewer, space))
        return fewer if (kept > 0.95 * whole).all() else space

    def _starts(self) -> Candidates:
        init, count, shape = self.settings.init, self.settings.n_starts, self.summary.shape
        if not isinstance(init, str):
            others = random_starts(shape, self.rank, (count or 1) - 1, self.rng)
            return Candidates.at(np.concatenate([init[None], others]))
        count = count or MOST_STARTS
        if init == "auto":
            return Candidates.at(self._mixed_starts(count))
        starts = Candidates.at(random_starts(shape, self.rank, count, self.rng))
        if init == "random":
            return starts
        plain = replace(self.summary, totals=replace(self.summary.totals, n_fixed=ALL_ROWS))
        fitted = replace(self, summary=plain, covariance="zero")._climb(starts, ROUND_ITERATIONS)
        return Candidates.at(fitted.loadings)

    def _mixed_starts(self, count: int) -> Array:
        random = random_starts(self.summary.shape, self.rank, count // 2, self.rng)
        if count == 0:
            return random
        spectral = spectral_starts(self.summary, self.rank, count - count // 2, self.rng)
        return np.concatenate([spectral, random])

    def _climb(self, starts: Candidates, iterations: int, enough: int | None = None) -> Candidates:
        iterations, tol = min(iterations, self.settings.max_iter), LOOSENESS * self.settings.tol
        return ascend(self.summary, starts, self.covariance, iterations, tol, enough=enough)

    def _margin(self, candidates: Candidates) -> float:
        """The difference in likelihood within which two starts have reached the same maximum."""
        noise, tol = candidates.noise_variance.min(), LOOSENESS * self.settings.tol
        return max(0.05, 10 * float(tolerance(self.summary.totals, noise, tol)))

    def _agreeing(self, candidates: Candidates) -> int:
        values = candidates.log_likelihood
        return int((values >= values.max() - self._margin(candidates)).sum())


def _expanded(space: Compressed, candidates: Candidates) -> Candidates:
    return candidates._replace(loadings=space.expand(candidates.loadings))


def _shrunk(space: Compressed, candidates: Candidates) -> Candidates:
    return Candidates.at(space.shrink(candidates.loadings), candidates.ratio)
