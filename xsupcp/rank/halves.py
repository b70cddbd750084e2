"""Which components come back in two independent halves of the samples."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xsupcp.core.algebra.tensor import TINY, leading_rows, orthonormal, unit
from xsupcp.core.effort import QUICK
from xsupcp.core.fitting.auto_ridge import Cancels
from xsupcp.core.methods.splines import method as splines
from xsupcp.core.problem import Problem, Stream
from xsupcp.core.results import Array, Parameters
from xsupcp.diagnostics.whiteness import last_gap
from xsupcp.rank.subsets import Subset, about_cell_means, fit_subsets, subsets_of
from xsupcp.record import MIN_CONGRUENCE

# A rank is judged by the median over splits. Their number rises through these while it is in doubt.
STAGES = (3, 9, 21, 45)
FIRST_SPLITS = STAGES[0]
# A rank that is asked for gets this many.
SPLITS = 9
# Beyond those, splits end when they have gone through this many values: about half a second.
MOST_WORK = 5e6
# Halves of more values than this are slow to fit.
LARGE = 1 << 22
# So they get at most this many splits.
FEW_SPLITS = 5
# A median this near to the threshold makes a close call. Only then do such halves get more splits.
NEAR = 0.04
# If the first splits all have a congruence below this, the rank fails without more splits.
NEARLY = 0.85
# If they are all above this, it passes without more.
CERTAIN = 0.98
# Below this congruence, a component of a half is another one altogether.
UNLIKE = 0.75
# Ranks up to this are always tried, since too low a rank mixes components differently in each half.
ALWAYS_TRIED = 6
# The search goes this many ranks past the last one at which more components replicated.
PATIENCE = 2
# A rank counts as such a gain only if this share of its components replicate.
LEAST_REPLICATING = 0.75
# An outlier has this many times the median residual.
OUTLYING = 8
# At most this share of the samples is left out as outliers.
MOST_OUTLIERS = 0.2
# This many samples give principal components that are good enough to show outliers.
ENOUGH_FOR_OUTLIERS = 600


class Splits(NamedTuple):
    """The fits of one rank to the halves."""

    models: list[Parameters]  # of each first half
    congruence: Array  # (splits, rank): of each component with its match, in the worst mode
    ridge: float = 0.0

    @property
    def worst(self) -> Array:
        """The lowest congruence in each split."""
        return self.congruence.min(axis=1)

    @property
    def replicates(self) -> bool:
        return bool(np.median(self.worst) >= MIN_CONGRUENCE)

    @property
    def is_doubtful(self) -> bool:
        """Whether more splits might carry the median across the threshold."""
        if (count := len(self.worst)) > FIRST_SPLITS:  # By a sign test, at two standard errors.
            return bool(abs(np.sum(self.worst >= MIN_CONGRUENCE) - count / 2) < np.sqrt(count))
        return bool(self.worst.max() >= NEARLY and self.worst.min() <= CERTAIN)

    @property
    def n_replicating(self) -> float:
        return float(np.median((self.congruence >= MIN_CONGRUENCE).sum(axis=1)))

    def replication_of(self, loadings: Sequence[Array], can_rotate: bool) -> Array:
        """For each component of another fit, the median congruence of the one most like it."""
        if can_rotate:
            return np.median(self.congruence, axis=0)
        found = []
        for half, congruence in zip(self.models, self.congruence, strict=True):
            partners, likeness = matched(loadings, half.loadings)
            # A component that the half lacks, such as an outlier's, has not replicated.
            found.append(np.where(likeness > UNLIKE, 1, likeness).clip(max=congruence[partners]))
        return np.median(found, axis=0)


class RandomHalves:
    """Random halves of samples in memory, which can be fitted at any rank."""

    # If no rank replicates, the small ones are compared on up to this many splits.
    fallback_splits = SPLITS

    def __init__(self, values: Array, problem: Problem) -> None:
        self._values, self._rng, self.problem = values, problem.rng(Stream.HALVES), problem
        self.outliers = self._find_outliers()
        self.masks: list[Array] = []  # the first and second half of each split in turn
        self._subsets: list[Subset] = []
        self._draw(FIRST_SPLITS)

    @property
    def most_splits(self) -> int:
        """How many are affordable. Missing cells and constraints make each several times slower."""
        size, is_slow = self._values.size, self.problem.constraints or np.isnan(self._values).any()
        work = MOST_WORK / (size * (8 if is_slow else 1))
        return FEW_SPLITS if size > LARGE else int(np.clip(work, SPLITS, STAGES[-1]))

    def fit(self, rank: int, describe: Callable[[int], None]) -> Splits:
        """Every split at one rank."""
        describe(rank)
        return self.with_more_splits(self._compare(rank, 0, FIRST_SPLITS), SPLITS)

    def search(self, limit: int, describe: Callable[[int], None]) -> dict[int, Splits]:
        """Rising ranks, for as long as more components come back."""
        found: dict[int, Splits] = {}
        most, last, n_strong = 0.0, 0, self._n_strong(limit)
        for rank in range(1, limit + 1):
            describe(rank)
            found[rank] = splits = self._compare(rank, 0, FIRST_SPLITS)
            if self.problem.can_rotate:  # More angles are small at any higher rank.
                last = rank if np.median(splits.worst) >= NEARLY else last
            elif splits.n_replicating > most and splits.n_replicating >= LEAST_REPLICATING * rank:
                most, last = splits.n_replicating, rank
            if rank >= max(ALWAYS_TRIED, n_strong, last + PATIENCE):
                break
        # Only the ranks down to the highest that replicates bear on the choice.
        for rank in reversed(found):
            describe(rank)
            found[rank] = self.while_in_doubt(found[rank])
            if found[rank].replicates:
                break
        return found

    def while_in_doubt(self, splits: Splits) -> Splits:
        """With more splits, until they are enough to say whether the rank replicates."""
        most = self.most_splits
        if most == FEW_SPLITS and abs(np.median(splits.worst) - MIN_CONGRUENCE) > NEAR:
            return splits
        for count in sorted({min(each, most) for each in STAGES[1:]}):
            if splits.is_doubtful:
                splits = self.with_more_splits(splits, count)
        return splits

    def with_more_splits(self, first: Splits, count: int) -> Splits:
        if count <= len(first.models):
            return first
        more = self._compare(first.models[0].rank, len(first.models), count, first.ridge)
        congruence = np.vstack([first.congruence, more.congruence])
        return Splits(first.models + more.models, congruence, first.ridge)

    def _draw(self, count: int) -> None:
        """Make sure that there are so many splits."""
        while len(self.masks) < 2 * count:
            first = ~self.outliers
            first[first] = stratified_half(self.problem.part(first), self._rng)
            self.masks += [first, ~first & ~self.outliers]

    def _compare(self, rank: int, start: int, stop: int, ridge: float | None = None) -> Splits:
        self._draw(stop)
        models, ridge = self._fit(rank, start, stop, ridge)
        rows = []
        for first, second in zip(models[::2], models[1::2], strict=True):
            if self.problem.can_rotate:  # Only the span is determined: take its principal angles.
                mode = int(np.argmax(self.problem.shape))
                a, b = map(orthonormal, _where_both(first.loadings[mode], second.loadings[mode]))
                rows.append(np.linalg.svd(a @ b.T, compute_uv=False))
            else:
                rows.append(matched(first.loadings, second.loadings)[1])
        return Splits(models[::2], np.minimum(rows, 1), ridge)

    def _fit(
        self, rank: int, start: int, stop: int, ridge: float | None
    ) -> tuple[list[Parameters], float]:
        """Both halves of some splits, and their ridge, which is chosen unless it is given."""
        return fit_subsets(self._halves(start, stop), rank, start, ridge)

    def _halves(self, start: int, stop: int) -> list[Subset]:
        if new := self.masks[len(self._subsets) :]:
            self._subsets += subsets_of(self._values, self.problem, new)
        return self._subsets[2 * start : 2 * stop]

    def _find_outliers(self) -> Array:
        return _outliers(self._values, self._rng)

    def _n_strong(self, limit: int) -> int:
        """Components of like size may all fail until the rank has room for every one of them."""
        half = self._halves(0, 1)[0]
        sizes = half.problem.n_samples // 2, half.problem.n_cells // 2
        return last_gap(half.filled(), min(limit, *sizes))


class VisitHalves(RandomHalves):
    """Along a continuous mode: each half is a fit of its own, and has no principal components."""

    fallback_splits = FIRST_SPLITS

    def _fit(
        self, rank: int, start: int, stop: int, ridge: float | None
    ) -> tuple[list[Parameters], float]:
        quick = replace(self.problem, effort=QUICK, method="auto", init="auto", n_starts=None)
        quick = quick if ridge is None else replace(quick, ridge=ridge, chooses_ridge=False)
        try:
            fits = [
                splines.fit(quick.part(half), rank) for half in self.masks[2 * start : 2 * stop]
            ]
        except Cancels as found:  # All the halves get the ridge that any of them needs.
            return self._fit(rank, start, stop, found.ridge)
        return [fit.parameters for fit in fits], quick.ridge

    def _find_outliers(self) -> Array:
        return np.zeros(self.problem.n_samples, bool)

    def _n_strong(self, limit: int) -> int:
        return 0


def stratified_half(problem: Problem, rng: np.random.Generator) -> Array:
    """A mask of half the samples or groups, dealt out within each combination of categories."""
    design, units = problem.design, np.arange(problem.n_samples)
    if problem.groups is not None:
        _, firsts, units = np.unique(problem.groups, return_index=True, return_inverse=True)
        design = design[firsts][:, (design == design[firsts][units]).all(axis=0)]
    n, coded = len(design), [column for column in design.T if len(np.unique(column)) <= 3]
    strata = np.unique(np.column_stack([np.zeros(n), *coded]), axis=0, return_inverse=True)[1]
    order = np.lexsort((rng.permutation(n), rng.permutation(n)[strata.ravel()]))
    return (np.argsort(order) % 2 == 0)[units]


def matched(first: Sequence[Array], second: Sequence[Array]) -> tuple[Array, Array]:
    """Each first component's partner among the second, and their congruence in the worst mode."""
    from scipy.optimize import linear_sum_assignment

    cosines = np.abs([unit(a) @ unit(b).T for a, b in map(_where_both, first, second)])
    rows, partners = linear_sum_assignment(cosines.prod(axis=0), maximize=True)
    return partners, cosines[:, rows, partners].min(axis=0)


def _where_both(first: Array, second: Array) -> tuple[Array, Array]:
    """Two loadings as rows, with zero at the positions that either lacks."""
    both = ~np.isnan(first + second)
    return np.where(both, first, 0).T, np.where(both, second, 0).T


def _outliers(values: Array, rng: np.random.Generator) -> Array:
    """Samples far from the principal components of the others.

    Each would take a component for itself in its half, and so hide every rank that replicates.
    """
    n, seen = len(values), ~np.isnan(values)
    centred = about_cell_means(values)
    folds, residuals = rng.permutation(n) % 4, np.empty(n)
    for fold in range(4):
        test = folds == fold
        others = centred[np.flatnonzero(~test)[:: -(-n // ENOUGH_FOR_OUTLIERS)]]
        mean = others.mean(axis=0)
        basis = leading_rows(others - mean, min(10, n // 4, values.shape[1] // 2))
        left = held = (centred[test] - mean) * seen[test]
        for _ in range(1 if seen[test].all() else 5):
            fitted = (held @ basis.T) @ basis
            held = np.where(seen[test], held, fitted)
            left = held - fitted
        residuals[test] = np.vecdot(left, left) / seen[test].sum(axis=1)
    least = 1e-10 * np.mean(centred**2) + TINY
    limit = max(OUTLYING * np.median(residuals), np.quantile(residuals, 1 - MOST_OUTLIERS), least)
    return residuals > limit
