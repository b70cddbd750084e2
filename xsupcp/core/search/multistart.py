"""Finding the best maximum on a sketch: a short search, then a thorough one if it is unclear."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xsupcp.core.algebra.likelihood import NOISE_FLOOR, Covariance, tolerance
from xsupcp.core.algebra.sketch import ALL_ROWS, Compressed, Sketch, Totals, compress
from xsupcp.core.algebra.tensor import hadamard, random_starts, split
from xsupcp.core.effort import FULL
from xsupcp.core.memory import refusal
from xsupcp.core.problem import Problem, Stream
from xsupcp.core.results import Array
from xsupcp.core.search.ascent import Candidates, anneal, ascend, in_batches
from xsupcp.core.search.moves import extra_squares, grow, prune, residual
from xsupcp.core.search.starts import spectral_starts
from xsupcp.core.search.structure import gram_eigenvalues

# The most starts of a first search. A spectral start is close to any clear maximum, and the other
# three allow for a badly conditioned one.
FIRST_STARTS = 4
# Iterations that take such a start to its maximum.
SHORT_ITERATIONS = 30
# Starts stop at this many times the fit's tolerance, since they only have to be ranked.
LOOSENESS = 30
# Log-likelihoods that differ by less than this count as equal: a likelihood ratio of 1.05.
MARGIN = 0.05
# The rounds may end once this many starts agree, as three seldom share a poor maximum.
ENOUGH_AGREEING = 3
# No rounds are made if this many starts agree at once. Rounds never improved on such a maximum.
MAJORITY = 6
# Below this many multiplications in an iteration, NumPy's overhead dominates, so starts are free.
CHEAP = 1e5
# Rounds without a gain that end a search: two each of adding one component and two.
PATIENCE = 4
# Multiplications that a stage of the search may take, which is a few seconds.
BUDGET = 3e10
# Iterations that cross a shallow valley.
LONG_ITERATIONS = 300
# The most iterations for that under a mask, where Gauss–Newton does not apply.
EM_ITERATIONS = 2000
# Iterations that tell two maxima apart.
ROUND_ITERATIONS = 100
# Iterations that settle an added component, before the weakest is dropped.
GROWN_ITERATIONS = 20
# From this rank, maxima are so many that more starts find a better one sooner than rounds do.
MANY_COMPONENTS = 12
# A sketch of fewer values than this is no faster with fewer rows.
FEW_VALUES = 20_000
# A `separation` above this is beyond doubt: two starts that agree then settle the search.
CLEAR = 20
# Two fits are near the same maximum if all their components match with a cosine above this.
SAME_COSINE = 0.95


class Found(NamedTuple):
    """The best candidate of a search, and how far to trust it."""

    best: Candidates
    n_starts: int
    n_agreeing: int
    settled: bool  # whether a longer search would be wasted
    separation: float = 0.0  # `weakest`, over the most that a missed component could explain
    weakest: float = 0.0  # the sum of squares that the weakest component explains
    n_apart: int = 0  # starts that agree in likelihood, but have other components


@dataclass(frozen=True)
class Search:
    """A search at one rank."""

    sketch: Sketch
    problem: Problem
    rank: int
    rng: np.random.Generator

    @property
    def covariance(self) -> Covariance:
        return self.problem.covariance

    def first(self) -> Found:
        """The starts that the caller asks for, or else a short search."""
        if self.problem.is_own_search:
            return self._short()
        starts = Candidates.of(
            [
                anneal(self.sketch, batch, self.covariance, self.problem.anneal, self.rng)
                for batch in in_batches(self.sketch, self._starts())
            ]
        )
        if len(starts.loadings) == 1:
            return Found(starts, 1, 1, True)
        found = self._climb(starts, 3 * ROUND_ITERATIONS)
        return self._found(found, len(found.loadings))

    def beyond(self, found: Found, smaller: Candidates | None) -> Found:
        """Also try the fit of a lower rank, with the components that its residual suggests."""
        best = self._climb(found.best, 2)
        smaller = best if smaller is None else smaller
        space = self._compressed(best, smaller)
        inner, start = replace(self, sketch=space.sketch), _shrunk(space, smaller)
        if extra := self.rank - smaller.ratio.shape[-1]:
            grown = grow(space.sketch, start, self.covariance, extra, 8, self.rng)
        else:
            grown = inner._round(start, 0)
        both = inner._climb(Candidates.of([_shrunk(space, best), grown]), SHORT_ITERATIONS)
        return found._replace(best=_expanded(space, both.best()))

    def thorough(self, found: Found) -> Found:
        """Improve several starts side by side until they agree.

        In each round a start takes on the strongest components of its residual, climbs, and
        drops its weakest again. That frees it where two components share one, or one fits noise.
        """
        space = self._compressed(self._climb(found.best, GROWN_ITERATIONS))
        inner = replace(self, sketch=space.sketch)
        cost = inner._cost()
        count = int(np.clip(BUDGET / (8 * ROUND_ITERATIONS * cost), 1, FULL.starts))
        fresh = Candidates.at(inner._mixed_starts(count - 1))
        iterations = LONG_ITERATIONS
        if self.sketch.mask is not None:
            iterations = int(np.clip(2 * BUDGET / (cost * count), ROUND_ITERATIONS, EM_ITERATIONS))
        pool = Candidates.of([_shrunk(space, found.best), fresh])
        n_starts, patience = count, PATIENCE
        has_many = count > 1 and self.rank >= MANY_COMPONENTS
        if has_many:  # A short climb shows whether any two starts agree.
            pool = inner._climb(pool, iterations // 4, MAJORITY)
        if has_many and inner._agreeing(pool) == 1:
            pool = inner._with_more_starts(pool, iterations)
            n_starts, patience = 5 * count, PATIENCE // 2
        else:
            pool = inner._climb(pool, iterations, MAJORITY)
        if inner._agreeing(pool) < MAJORITY:
            pool = inner._rounds(pool, count, patience)
        best = inner._climb(pool.best(), int(BUDGET / cost))
        return inner._found(pool, n_starts)._replace(best=_expanded(space, best))

    def _with_more_starts(self, pool: Candidates, iterations: int) -> Candidates:
        """Add four times as many starts, and keep the best few by successive halving."""
        count = len(pool.loadings)
        more = self._climb(Candidates.at(self._mixed_starts(4 * count)), iterations // 4)
        pool = self._climb(Candidates.of([pool, more]).best(2 * count), iterations // 4)
        return self._climb(pool.best(count), iterations).best(ENOUGH_AGREEING)

    def _rounds(self, pool: Candidates, count: int, patience: int) -> Candidates:
        """Make rounds until starts agree, gains stop, or the budget for `count` starts is spent."""
        affordable = int(BUDGET / (ROUND_ITERATIONS * self._cost() * count))
        n_rounds = max(3 * PATIENCE // min(count, 2), affordable)
        enough, stale = min(ENOUGH_AGREEING, count), 0
        for turn in range(n_rounds):
            before, pool = pool.best(), self._round(pool, turn)
            margin = _margin(self.sketch.totals, self.problem, pool.noise_variance)
            after = pool.best()
            # Getting a little further along the same valley does not count as a gain.
            has_moved = not self._is_same(after.loadings, before.loadings[0])[0]
            has_gained = has_moved and after.log_likelihood[0] > before.log_likelihood[0] + margin
            stale = 0 if has_gained else stale + 1
            if stale and (stale == patience or self._agreeing(pool) >= enough):
                break
        return pool

    def _cost(self) -> int:
        """About the time of one start's iteration, in multiplications."""
        sketch, rank = self.sketch, self.rank
        cost = 2 * rank * (sketch.rows.size + rank * sum(sketch.shape)) + 100 * rank**3
        if sketch.mask is not None:  # Each index has its own normal equations.
            cost += rank**2 * (3 * sketch.mask.size + 200 * sum(sketch.shape))
        return cost

    def _round(self, pool: Candidates, turn: int) -> Candidates:
        """Grow and prune each start, and keep the result where it is better."""
        extra = max(1 + turn % 2, self.rank // 10)
        tries = int(np.clip(BUDGET / (1500 * self.sketch.rows.size), 2 * extra, 16 << min(turn, 4)))
        grown = grow(self.sketch, pool, self.covariance, extra, tries, self.rng)
        moved = prune(self.sketch, self._climb(grown, GROWN_ITERATIONS), self.covariance, extra)
        moved = self._climb(moved, ROUND_ITERATIONS)
        better = np.arange(len(pool.loadings))
        better += len(better) * (moved.log_likelihood > pool.log_likelihood)
        return Candidates.of([pool, moved]).take(better)

    def _short(self) -> Found:
        # Two spare directions per mode, unless three or more modes would make that costly.
        size = self.rank + 2 * (len(self.sketch.shape) < 3 or self.rank < 3)
        space = compress(self.sketch, size, self.rng)
        inner = replace(self, sketch=space.sketch)
        cost = 2 * self.rank * space.sketch.rows.size
        if cost < CHEAP and self.problem.effort.searches:
            starts = inner._mixed_starts(FULL.starts)
        else:
            count = int(np.clip(BUDGET / (cost * SHORT_ITERATIONS), 1, FIRST_STARTS))
            starts = spectral_starts(space.sketch, self.rank, count, self.rng)
        half = max(len(starts) // 2, 2)
        ends = inner._climb(Candidates.at(starts), SHORT_ITERATIONS, enough=half)
        weakest = float(extra_squares(space.sketch, ends.best(), self.covariance).min())
        separation = weakest / inner._largest_missed(ends.best())
        # The less the components stand out, the more starts must agree.
        if separation <= 2:
            wanted = MAJORITY
        elif separation <= CLEAR:
            wanted = half
        else:
            wanted = min(len(starts), 2)
        if separation > 1 and half <= inner._agreeing(ends) < wanted <= len(starts):
            ends = inner._climb(ends, SHORT_ITERATIONS, enough=wanted)
        found = inner._found(ends, len(starts))
        settled = separation > 1 and found.n_agreeing >= wanted
        found = found._replace(settled=settled, separation=separation, weakest=weakest)
        return found._replace(best=_expanded(space, found.best))

    def _largest_missed(self, best: Candidates) -> float:
        """No missed component could explain more than the leading direction of the residual."""
        left = residual(self.sketch, best, self.covariance).rows
        return max(float(gram_eigenvalues(left)[0]), NOISE_FLOOR * self.sketch.totals.squares)

    def _compressed(self, *known: Candidates) -> Compressed:
        """The sketch in each mode's leading directions, or whole if the `known` fits need more."""
        # A single mode's loadings are mixtures of the rows, so that many directions lose nothing.
        size = len(self.sketch.rows) * (self.sketch.rows.shape[1] == max(self.sketch.shape))
        space = compress(self.sketch, max(size, self.rank + 10), self.rng)
        for candidate in known:
            factors = split(space.project(candidate.loadings), space.sketch.shape)
            if min(np.vecdot(factor, factor).min() for factor in factors) < 0.9:
                return Compressed.whole(self.sketch)
        # Fewer rows too, unless a component is faint enough to be spread over all of them.
        fewer = space.with_rows(2 * self.rank + 10)
        if fewer is space or space.sketch.rows.size < FEW_VALUES:
            return space
        start = _shrunk(space, known[0])
        kept, whole = (
            extra_squares(each.sketch, start, self.covariance) for each in (fewer, space)
        )
        return fewer if (kept > 0.95 * whole).all() else space

    def _starts(self) -> Candidates:
        init, count, shape = self.problem.init, self.problem.n_starts, self.sketch.shape
        if not isinstance(init, str):
            others = random_starts(shape, self.rank, (count or 1) - 1, self.rng)
            return Candidates.at(np.concatenate([init[None], others]))
        count = count or FULL.starts
        if init == "auto":
            return Candidates.at(self._mixed_starts(count))
        starts = Candidates.at(random_starts(shape, self.rank, count, self.rng))
        if init == "random":
            return starts
        plain = replace(self.sketch, totals=self.sketch.totals._replace(n_fixed=ALL_ROWS))
        search = replace(self, sketch=plain, problem=replace(self.problem, least_squares=True))
        return Candidates.at(search._climb(starts, ROUND_ITERATIONS).loadings)

    def _mixed_starts(self, count: int) -> Array:
        random = random_starts(self.sketch.shape, self.rank, count // 2, self.rng)
        if count == 0:
            return random
        spectral = spectral_starts(self.sketch, self.rank, count - count // 2, self.rng)
        return np.concatenate([spectral, random])

    def _climb(self, starts: Candidates, iterations: int, enough: int | None = None) -> Candidates:
        return ascend_loosely(self.sketch, self.problem, starts, iterations, enough)

    def _found(self, ends: Candidates, n_starts: int) -> Found:
        agreeing = ends.best(self._agreeing(ends)).loadings
        same = self._is_same(agreeing, agreeing[0])
        return Found(ends.best(), n_starts, len(agreeing), True, n_apart=int((~same[1:]).sum()))

    def _is_same(self, starts: Array, loadings: Array) -> Array:
        return is_same(replace(self.problem, shape=self.sketch.shape), starts, loadings)

    def _agreeing(self, candidates: Candidates) -> int:
        return count_agreeing(self.sketch.totals, self.problem, *candidates[2:])


def first_searches(sketch: Sketch, problem: Problem, ranks: Sequence[int]) -> list[Found]:
    """The cheap part of the search, at each rank above 0."""
    _check_room_for_equations(sketch, problem, max(ranks, default=0))
    rngs = {rank: problem.rng(Stream.FIRST_SEARCH, rank) for rank in ranks if rank}
    return [Search(sketch, problem, rank, rng).first() for rank, rng in rngs.items()]


def _check_room_for_equations(sketch: Sketch, problem: Problem, rank: int) -> None:
    """Under a mask, each position of a mode has its own normal equations, and their inverse."""
    # memory_limit does not count such temporaries, and quick fits hold them one fit at a time.
    if sketch.mask is None or problem.budget.is_given or not problem.effort.finishes:
        return
    if (needed := 8 * 2 * rank**2 * max(sketch.shape)) > problem.budget.limit:
        raise refusal(needed, problem.budget, "lower the rank")


def settle(sketch: Sketch, problem: Problem, looks: Sequence[Found]) -> list[Found]:
    """Continue each unsettled search: thoroughly, or in a quick fit from the rank below."""
    results: list[Found] = []
    for found in looks:
        rank, below = found.best.ratio.shape[-1], results[-1].best if results else None
        search = Search(sketch, problem, rank, problem.rng(Stream.THOROUGH_SEARCH, rank))
        if problem.effort.searches:
            found = found if found.settled else search.thorough(found)
        else:
            found = found if found.settled else search.beyond(found, below)
            found = found._replace(best=ascend_loosely(sketch, problem, found.best))
        results.append(found)
    return results


def ascend_loosely(
    sketch: Sketch,
    problem: Problem,
    starts: Candidates,
    iterations: int = 2 * ROUND_ITERATIONS,
    enough: int | None = None,
) -> Candidates:
    """An ascent at a loose tolerance, which is enough to rank the starts."""
    iterations = min(iterations, problem.max_iter)
    tol = max(LOOSENESS * problem.tol, MARGIN / 20 / np.max(sketch.totals.n_values))
    ends = [
        ascend(sketch, batch, problem.covariance, iterations, tol, enough=enough)
        for batch in in_batches(sketch, starts)
    ]
    return Candidates.of(ends)


def count_agreeing(totals: Totals, problem: Problem, values: Array, noise: Array) -> int:
    """How many starts, with these likelihoods and noise variances, reached the highest maximum."""
    return int((values >= values.max() - _margin(totals, problem, noise)).sum())


def is_same(problem: Problem, starts: Array, loadings: Array) -> Array:
    """Whether each start has the components of `loadings`. Always, if they can rotate freely."""
    pairs = zip(split(starts, problem.shape), split(loadings, problem.shape), strict=True)
    cosines = np.abs(hadamard([theirs @ ours.T for theirs, ours in pairs]))
    worst = np.minimum(cosines.max(axis=-2), cosines.max(axis=-1)).min(axis=-1)
    return problem.can_rotate | (worst > SAME_COSINE)


def _margin(totals: Totals, problem: Problem, noise: Array) -> float:
    """The difference in likelihood within which two starts have reached the same maximum."""
    return max(MARGIN, 10 * float(tolerance(totals, noise.min(), LOOSENESS * problem.tol)))


def _expanded(space: Compressed, candidates: Candidates) -> Candidates:
    return candidates._replace(loadings=space.expand(candidates.loadings))


def _shrunk(space: Compressed, candidates: Candidates) -> Candidates:
    return Candidates.at(space.shrink(candidates.loadings), candidates.ratio)
