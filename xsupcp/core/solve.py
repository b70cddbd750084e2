"""The table of methods: which one a problem gets, from its size and from its first read.

Begin at `fit_ranks`, which wraps `_solve` in the automatic ridge. `_solve` makes the first read,
and runs the first of `METHODS` that supports the problem. It calls itself on a simpler problem to
deal with an intercept, known weights, constant positions and empty samples.
"""

from collections.abc import Sequence
from dataclasses import replace
from enum import Flag, auto
from functools import partial
from types import ModuleType

import numpy as np

from xsupcp.core.fitting.auto_ridge import with_ridge_if_needed
from xsupcp.core.fitting.constants import Constants
from xsupcp.core.fitting.intercept import intercept_apart, with_intercept
from xsupcp.core.memory import refusal
from xsupcp.core.methods import paper_em, row_sketch
from xsupcp.core.methods.imputed_sketch import method as imputed_sketch
from xsupcp.core.methods.imputed_sketch import uneven
from xsupcp.core.methods.mode_subspace import method as mode_subspace
from xsupcp.core.methods.splines import method as splines
from xsupcp.core.noise import Noise
from xsupcp.core.problem import Problem
from xsupcp.core.reads.first import FirstRead, first_read
from xsupcp.core.reads.moments import MissingPattern, Moments
from xsupcp.core.reads.protocol import Solver, among
from xsupcp.core.reads.sketching import is_small
from xsupcp.core.results import Array, Fit
from xsupcp.core.search.constrained_start import SEARCH_SAMPLES

# Where the methods keep their states in a checkpoint, and the automatic ridge its strength.
ENTRIES = (row_sketch.ENTRY, imputed_sketch.ENTRY, mode_subspace.ENTRY, paper_em.ENTRY, "ridge")
# Up to this, a rank above what the shape can need is merely wasteful. Its time grows as the cube.
SPARE_RANK = 200


class Feature(Flag):
    """What a problem can have that not every method supports."""

    EM = auto()  # method="em"
    COMMON_GAPS = auto()  # the same missing cells in all samples
    SCATTERED_GAPS = auto()
    CONSTRAINED = auto()  # any constraint or penalty, non-negativity included
    NONNEGATIVE_SCORES = auto()
    PENALTY = auto()  # any constraint on the loadings but non-negativity
    FITTED_NOISE = auto()
    CELL_WEIGHTS = auto()  # weights that are no product over the modes


# What the row sketch and the mode subspace both support.
_BASIC = Feature.COMMON_GAPS | Feature.CONSTRAINED
# The first method that supports all of a problem's features gets it. So `paper_em` has only
# complete data without constraints, and any other method="em" is plain steps of `imputed_sketch`.
# Three cases never reach this table: a continuous mode, uneven noise that is more than a known
# scaling, and samples too large for a sketch.
METHODS: dict[ModuleType, Feature] = {
    row_sketch: _BASIC | Feature.PENALTY,
    paper_em: Feature.EM,
    imputed_sketch: ~Feature(0),  # every feature
}
# Not in the table, since size chooses it, and it makes a first read of its own.
MODE_SUBSPACE = _BASIC | Feature.NONNEGATIVE_SCORES


def features_of(problem: Problem, pattern: MissingPattern | None = None) -> Feature:
    """Those of a problem, and of its missing cells once a read has found their `pattern`."""
    noise = problem.noise
    present = {
        Feature.EM: problem.method == "em",
        Feature.COMMON_GAPS: pattern is not None and pattern.is_common,
        Feature.SCATTERED_GAPS: pattern is not None and not pattern.is_common,
        Feature.CONSTRAINED: bool(problem.constraints),
        Feature.NONNEGATIVE_SCORES: problem.nonnegative_scores,
        Feature.PENALTY: bool(_penalty_keywords(problem)),
        Feature.FITTED_NOISE: problem.fits_noise,
        Feature.CELL_WEIGHTS: noise is not None and noise.whitening.weights is not None,
    }
    return Feature(sum(feature.value for feature, has in present.items() if has))


def method_for(features: Feature) -> ModuleType:
    return next(method for method, supported in METHODS.items() if features in supported)


def fit_ranks(
    problem: Problem, ranks: Sequence[int], first: FirstRead | None = None
) -> Solver[list[Fit]]:
    """Fit rising ranks with the method that suits the data. Only quick fits can be several.

    A `first` read that was made along leading directions is used, if it is wide enough.
    """
    is_usable = first and first.probe.width > max(ranks) and not is_small(problem, max(ranks))
    unused = [first] if first and is_usable else []
    return with_ridge_if_needed(problem, partial(_solve, ranks=ranks, unused=unused), ENTRIES)


def _solve(
    problem: Problem, ranks: Sequence[int], unused: list[FirstRead] | None = None
) -> Solver[list[Fit]]:
    top, most = max(ranks), min(problem.n_cells, problem.n_samples)
    if problem.can_rotate and top > most and problem.effort.finishes:
        raise ValueError(
            f"rank={top} is too high: with a single mode the loadings are orthonormal, and "
            f"{problem.n_samples} samples of {problem.n_cells} values have at most {most} such "
            "directions. Lower the rank."
        )
    if problem.has_intercept:
        fits = yield from _solve(with_intercept(problem), ranks)
        return [intercept_apart(fit, problem) for fit in fits]
    if problem.visits is not None:  # A continuous mode, whose data is in memory: no reads.
        if (empty := problem.visits.counts == 0).any():
            return (yield from _solve_without_empty(problem, ranks, empty))
        _check_rank(problem, top)
        return [splines.fit(problem, rank) for rank in ranks]
    if problem.noise is not None:
        return (yield from _solve_uneven(problem, problem.noise, ranks))
    if needs_subspace(problem, top):
        moments, bases, empty = yield from mode_subspace.first_read(problem, top)
        if empty.any():
            return (yield from _solve_without_empty(problem, ranks, empty))
        if moments is not None:
            _check_room_for_mask(moments, top)
            return (yield from mode_subspace.solve(moments, bases, ranks))
        _check_room_for_scattered_cells(problem, top)  # They need a sketch after all.

    # The first read is made for the method that complete data would get.
    usual = paper_em if problem.method == "em" else row_sketch
    if unused:  # A method uses up its sums, so it serves once.
        first = unused.pop()._replace(problem=problem)
    else:
        first = yield from first_read(problem, usual.first_probe(problem, ranks))
    if first.empty.any():
        solver = _solve_without_empty(problem, ranks, first.empty)
    else:
        solver = method_for(features_of(problem, first.pattern)).solve(first, ranks)
    del first  # Its sums are as large as a sketch.
    return (yield from solver)


def _solve_uneven(problem: Problem, noise: Noise, ranks: Sequence[int]) -> Solver[list[Fit]]:
    """Known weights that only scale the modes suit any method. Others need the imputed sketch."""
    if noise.is_scaling and not noise.is_fitted:
        return (yield from uneven.with_known(_solve(problem.whitened(noise), ranks), noise))
    needs_subspace(problem, max(ranks))  # It refuses what is too large.
    spread, noise = yield from uneven.survey(problem, noise)
    if spread.empty.any():
        return (yield from _solve_without_empty(problem, ranks, spread.empty))
    if constants := Constants.of(problem, noise, spread):
        return (yield from constants.around(_solve(constants.left_out(), ranks)))
    return (yield from uneven.solve(replace(problem, noise=noise), spread, ranks))


def highest_rank(problem: Problem) -> int:
    """The rank at which one mode leaves no noise, or several can already fit any array."""
    if (visits := problem.visits) is not None:  # More scores than values would fit a sample.
        return max(min(visits.values.size // problem.n_samples, problem.n_samples) - 1, 0)
    if problem.is_matrix:
        return max(min(problem.n_cells, problem.n_samples - problem.center) - 1, 0)
    sizes = (problem.n_samples, *problem.shape)
    return problem.n_samples * problem.n_cells // max(sizes)


def needs_subspace(problem: Problem, rank: int) -> bool:
    """Whether the samples are too large for a sketch. Refuses a problem that no method can hold."""
    needs, budget = problem.needs(rank), problem.budget
    _check_rank(problem, rank)
    # In bytes. Starts climb side by side, each with six copies of its loadings and small matrices.
    starts = 8 * 6 * (problem.n_starts or 1) * rank * (sum(problem.shape) + 2 * rank)
    others = 8 * ((problem.n_starts or 1) - 1) * rank
    if problem.method == "em":  # Each start has its own scores, and its own sums in every read.
        starts += others * (6 * problem.n_samples + 4 * problem.n_cells)
    elif problem.nonnegative_scores:  # Each start has scores for some of the samples.
        starts += others * 6 * min(problem.n_samples, SEARCH_SAMPLES)
    if starts > budget.limit:
        raise refusal(starts, budget, "lower n_starts" if problem.n_starts else "lower the rank")
    if needs.sketch(budget.in_flight) <= budget.preferred:
        return False
    leaner = needs.subspace() < needs.sketch() and not problem.is_matrix
    unsupported = _beyond_subspace(problem)
    if leaner and not unsupported and needs.subspace() <= budget.limit:
        return True
    if needs.sketch() <= budget.limit:
        return False
    advice = "lower the rank, or coarsen the modes"
    if needs.samples > needs.sketch() / 2:
        advice = "lower the rank, or fit on fewer samples and transform the rest"
    elif leaner and unsupported:
        advice = f"{' and '.join(unsupported)}, which allows the solver for very large samples"
    elif problem.least_squares and problem.n_samples < max(problem.shape):
        advice = "pass a longer dimension as sample_dim, which makes each slice smaller"
    raise refusal(
        needs.subspace() if leaner and not unsupported else needs.sketch(), budget, advice
    )


def _check_rank(problem: Problem, rank: int) -> None:
    if rank > max(highest_rank(problem), SPARE_RANK):
        raise ValueError(
            f"rank={rank:,} is far too high: {highest_rank(problem):,} components fit any data of "
            "this shape exactly. Lower the rank."
        )


def _penalty_keywords(problem: Problem) -> list[str]:
    """The keywords in use that constrain loadings in other ways than non-negativity."""
    return sorted({keyword for each in problem.constraints for keyword in each.besides_nonnegative})


def _beyond_subspace(problem: Problem) -> list[str]:
    """What the caller would have to change for the mode subspace."""
    changes = {
        Feature.EM: "use method='auto'",
        Feature.PENALTY: " and ".join(f"leave out {name}" for name in _penalty_keywords(problem)),
        Feature.FITTED_NOISE: problem.even_noise_advice,
        Feature.CELL_WEIGHTS: "make weights a product over the modes",
    }
    return [changes[feature] for feature in features_of(problem) & ~MODE_SUBSPACE]


def fits_at_once(problem: Problem, rank: int) -> int:
    """How many fits of this rank may share their reads, up to ten."""
    needs = problem.needs(rank)
    if problem.visits is not None:  # Only its means are as large as a sample.
        return int(np.clip(problem.budget.preferred / (256 * problem.n_cells), 1, 10))
    lean = needs_subspace(problem, rank)
    each = needs.sketch(problem.budget.in_flight)
    if lean:  # Only a read can tell whether there is a mask.
        each = needs.subspace(masked=True) + 16 * problem.n_cells
    return int(max(1, min(problem.budget.preferred / each, 10)))


def _solve_without_empty(problem: Problem, ranks: Sequence[int], empty: Array) -> Solver[list[Fit]]:
    """Fit the samples that have data. The empty ones get the scores of their covariates."""
    others = replace(problem.part(~empty), journal=problem.journal)
    if not problem.effort.finishes:
        return (yield from among(_solve(others, ranks), ~empty))
    problem.check_design(others.design)
    (fit,) = yield from among(_solve(others, ranks), ~empty)
    scores = fit.parameters.allowed(fit.parameters.expected_scores(problem.design))
    scores[~empty] = fit.scores
    if fit.score_residuals is not None:
        residuals = np.zeros(scores.shape)
        residuals[~empty] = fit.score_residuals
        fit = replace(fit, score_residuals=residuals)
    if fit.sample_variances is not None:
        variances = np.full(len(empty), np.nan)
        variances[~empty] = fit.sample_variances
        fit = replace(fit, sample_variances=variances)
    return [replace(fit, scores=scores, empty_rows=np.flatnonzero(empty))]


def _check_room_for_mask(moments: Moments, rank: int) -> None:
    problem = moments.problem
    if (needed := problem.needs(rank).subspace(moments.mask is not None)) > problem.budget.limit:
        raise refusal(needed, problem.budget, "lower the rank, or coarsen the modes")


def _check_room_for_scattered_cells(problem: Problem, rank: int) -> None:
    if (needed := problem.needs(rank).sketch()) > problem.budget.limit:
        advice = (
            "make the missing cells (NaN) the same in all samples, which allows the solver for "
            "very large samples: fill the others, or use da.where(da.notnull().all(sample_dim))"
        )
        raise refusal(needed, problem.budget, advice)
