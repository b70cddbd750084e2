"""Where a fit to visits begins."""

from dataclasses import replace

import numpy as np

from xsupcp.core.algebra.constraints import Constraint, ModePenalty, Penalty
from xsupcp.core.algebra.masks import seen_positions
from xsupcp.core.algebra.sketch import Sketch, Totals
from xsupcp.core.algebra.splines import Splines
from xsupcp.core.algebra.tails import heaviest_tails
from xsupcp.core.algebra.tensor import TINY, join, leading_rows, random_starts, split
from xsupcp.core.effort import FULL
from xsupcp.core.memory import SPARE
from xsupcp.core.methods.splines.smoothing import choose, to_strength
from xsupcp.core.methods.splines.steps import Pass
from xsupcp.core.methods.splines.study import Curves, Strengths, VisitData
from xsupcp.core.problem import Stream
from xsupcp.core.results import Array
from xsupcp.core.search.ascent import Candidates, ascend
from xsupcp.core.search.starts import spectral_starts

# Starts come from a CP fit to each sample's sums over this many splines, which a few visits fill.
COARSE, COARSE_ITERATIONS = 7, 20
# Values times components for which all the starts take a few seconds.
AFFORDABLE = 300_000
# Quick fits get no more than this.
QUICK_STARTS = 3


def given_strengths(study: VisitData) -> Strengths:
    """The strengths that were asked for, with none in the place of those to be chosen."""
    problem = study.problem.whitened(study.variances.base)
    constraints = list(problem.constraints)
    curves = np.nan_to_num(constraints.pop(study.visits.mode).smooth) * to_strength(study)
    seen = seen_positions(study.seen, study.shape)
    # A lone mode's partner is held positive, so that it cannot turn a non-negative curve over.
    modes = tuple(
        replace(each, smooth=np.nan_to_num(each.smooth), sparse=np.nan_to_num(each.sparse))
        for each in map(ModePenalty.of, constraints or [Constraint(True)], seen)
    )
    return Strengths(curves, 0.0, Penalty(modes, study.shape))


def without_components(study: VisitData) -> tuple[Curves, Strengths]:
    """A start for the mean and the noise alone."""
    problem, size, counts = study.problem, study.visits.splines.size, study.counts
    is_robust = problem.noise is not None and problem.noise.freedom is not None
    freedom = heaviest_tails(counts.sum(), len(counts), study.variances.base.least_freedom)
    point = Curves(
        np.empty((0, size)),
        np.empty((0, sum(study.shape))),
        np.tile(study.level, (size, 1)),
        np.empty((problem.regression.basis.shape[1], 0)),
        np.empty((0, 0)),
        study.spread,
        np.zeros(sum(map(len, study.variances.counts))),
        freedom if is_robust else None,
    )
    return point, choose(Pass(study, point, given_strengths(study)))


def starts(study: VisitData, start: Pass, rank: int) -> list[Curves]:
    problem, visits, rng = study.problem, study.visits, study.problem.rng(Stream.FIRST_SEARCH, rank)
    count = int(np.clip(FULL.starts * AFFORDABLE // (rank * study.values.size), 2, FULL.starts))
    count = problem.n_starts or (count if problem.effort.searches else min(count, QUICK_STARTS))
    few = Splines.on(
        problem.constraints[visits.mode].axes[0], visits.positions, study.samples, COARSE
    )
    coarse = few.basis @ few.ties
    values, axes = np.linalg.eigh(coarse[visits.positions].T @ coarse[visits.positions])
    coarse = coarse @ (axes / np.sqrt(values + 1e-3 * values.max()))
    shape = (coarse.shape[1], *study.shape)
    points = random_starts(shape, rank, count, rng)
    if isinstance(problem.init, str) and problem.init != "random":
        sketch = _coarse_sketch(study, start, coarse, rank)
        points[::2] = spectral_starts(sketch, rank, len(points[::2]), rng)
        found = ascend(sketch, Candidates.at(points), "diagonal", COARSE_ITERATIONS, 1e-6)
        # Every other random start stays as it was, since these sums can mislead them all alike.
        is_kept = np.arange(count) % 4 == 3
        points = np.concatenate([found.take(~is_kept).best(count).loadings, points[is_kept]])
    pairs = [(coarse @ each[:, : shape[0]].T, each[:, shape[0] :]) for each in points]
    if not isinstance(problem.init, str):
        factors = split(problem.init / join(study.variances.base.deviations), problem.shape)
        del factors[visits.mode]
        given = (
            split(problem.init, problem.shape)[visits.mode].T,
            join(factors or [np.ones((rank, 1))]),
        )
        pairs = [given, *pairs[: (problem.n_starts or 1) - 1]]
    return [_point(study, start, visits.splines.loading_coefficients(a).T, b) for a, b in pairs]


def _coarse_sketch(study: VisitData, start: Pass, coarse: Array, rank: int) -> Sketch:
    """Of each sample's visits, summed over a few splines. That has the CP form on average."""
    tau = start.found.sums["tau"].clip(max=1)[study.samples, None]
    left = start.left * study.weights * np.sqrt(tau)
    rows = np.stack(
        [study.by_sample(left * each[:, None]) for each in coarse[study.visits.positions].T], 1
    )
    rows = rows.reshape(len(rows), -1)
    totals = Totals(len(rows), rows.size, float(np.vdot(rows, rows)) + TINY, 0)
    leading = leading_rows(rows, rank + SPARE)
    # Their signs are fixed, so that the order of the samples changes no start.
    leading *= np.sign(leading @ np.cos(np.arange(rows.shape[1])))[:, None]
    sizes = np.linalg.norm(rows @ leading.T, axis=0)
    return Sketch(
        leading * sizes[:, None], (coarse.shape[1], *study.shape), totals, ridge=study.problem.ridge
    )


def _point(study: VisitData, start: Pass, curves: Array, loadings: Array) -> Curves:
    """A start that obeys the constraints, with a prior that leaves the scores to the data."""
    problem, rank, others = study.problem, len(curves), start.strengths.others
    loadings = others.feasible(loadings)
    if is_signed := problem.constraints[study.visits.mode].nonnegative:
        signs = np.sign(np.vecdot(curves, np.abs(curves)))[:, None]
        curves = study.visits.splines.nonnegative(curves * signs)
    explained = np.zeros((problem.regression.basis.shape[1], rank))
    point = start.point._replace(
        curves=curves, loadings=loadings, explained=explained, covariance=np.zeros((rank, rank))
    )
    point = study.normalised(point)
    sums = Pass(study, point, start.strengths).found.sums
    if problem.nonnegative_scores:  # A free mode takes the sign, so the scores can be positive.
        modes = zip(split(point.loadings, study.shape), others.modes, strict=True)
        free = [factor for factor, mode in modes if not mode.nonnegative]
        for factor in ([] if is_signed else [point.curves]) or free[:1]:
            factor *= np.where(sums["products"].sum(axis=0) < 0, -1, 1)[:, None]
    variances = sums["squares"].sum() / (np.diag(sums["overlap"].sum(axis=0)) + TINY) / rank
    covariance = np.diag(variances) * (problem.covariance != "zero")
    return point._replace(covariance=covariance, variance=point.variance / 2)
