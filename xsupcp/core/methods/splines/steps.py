"""The likelihood of visits, and one step up it. A pass costs as much as there are visits.

Along the continuous mode each loading, and the mean of each cell of a visit, is a penalised spline.
The scores are the hidden data. B and Σ_f climb the likelihood itself, and the rest take EM's step.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from xsupcp.core.algebra.likelihood import JITTER, NOISE_FLOOR, RATIO_FLOOR, condition, log_density
from xsupcp.core.algebra.nnls import nearest_nonnegative
from xsupcp.core.algebra.nonnegative_scores import LEAST_RATIO
from xsupcp.core.algebra.ridge import ridged
from xsupcp.core.algebra.tails import Tails
from xsupcp.core.algebra.tensor import TINY, contract, diagonal, join, khatri_rao, split
from xsupcp.core.algebra.updates import LoadingUpdate
from xsupcp.core.methods.splines.study import Curves, Strengths, VisitData, at_first
from xsupcp.core.results import Array, Arrays

# Samples that are all alike can pass the largest visit by chance. So a fit soars only if one has
# this many times that visit's squares.
SOARING = 3
# Of the data's own weight. It settles what no visit does, such as the slope of a cell seen once.
SLIGHT = 1e-8


class VisitPosterior(NamedTuple):
    """What the visits say of the scores. All but `sums` have a row for each sample."""

    sums: Arrays  # as `observed_sums`, times each sample's `tau`
    scores: Array
    gain: Array
    pull: Array  # σ² times the gradient of a sample's log-likelihood by its expected scores
    precision: Array  # σ² times the curvature
    log_likelihood: float


class Pass:
    """The E-step at a point, and then the updates, each from the results of those before."""

    def __init__(self, study: VisitData, point: Curves, strengths: Strengths) -> None:
        self.study, self.point, self.strengths = study, point, strengths
        self.precisions = study.precisions(point.shares)
        self.components = khatri_rao(split(point.loadings, study.shape))
        weighted, along = self.weights * self.left, study.basis @ point.curves.T
        sums = {
            "overlap": study.by_sample(self.overlaps * _outer(along)),
            "products": study.by_sample((weighted @ self.components.T) * along),
            "squares": study.by_sample(np.vecdot(weighted, self.left)),
            "count": study.counts,
            "tau": np.ones(len(study.counts)),
        }
        cost, problem = 0.0, study.problem
        if point.freedom is not None:
            tails, ratio = Tails(point.freedom, point.variance), self._ratio()
            sums = tails.reweighted(sums, self._expected(), ratio, problem.nonnegative_scores)
            cost = tails.cost(sums["tau"], study.counts).sum()
        self.found = self._posterior(sums)
        cost += strengths.curves * study.bends(point.curves).sum() / 2
        cost += self._mean_costs() @ self.precisions / 2
        self.value = float(self.found.log_likelihood - cost - strengths.others.cost(point.loadings))

    @cached_property
    def weights(self) -> Array:
        return self.study.weights * self.precisions

    @cached_property
    def left(self) -> Array:
        return self.study.values - self.study.basis @ self.point.mean

    @cached_property
    def overlaps(self) -> Array:
        overlaps = _unflat(self.weights @ _products(self.components).T)
        return ridged(overlaps, self.study.problem.ridge)

    def rest(self) -> "Pass":
        """Let go of the arrays that are as large as the data, until they are needed again."""
        for name in ("weights", "left", "overlaps"):
            vars(self).pop(name, None)
        return self

    def next(self) -> Curves:
        """A point that is no lower."""
        if len(self.point.curves):
            self._update_prior()
        if len(self.point.curves) and not self.study.problem.holds_loadings:
            self._update_curves()
            self._update_loadings()
        along = self.study.basis @ self.point.curves.T
        self.rest()
        left = self.study.values - (self.found.scores[self.study.samples] * along) @ self.components
        if self.study.problem.center:
            self.point = self.point._replace(mean=self.smoothed(left, self.strengths.mean)[0])
        left -= self.study.basis @ self.point.mean
        self._update_noise(left, along)
        return self.study.normalised(self.point)

    def as_mean(self, scores: Array) -> Array:
        """The components with one set of scores, as the coefficients of a mean."""
        return (self.point.curves.T * scores) @ self.components

    def is_off_centre(self) -> bool:
        """Whether the scores of a centred fit have an average beyond its standard error."""
        problem, scores = self.study.problem, self.found.scores
        if not problem.center or problem.least_squares:
            return False
        return bool(np.any(len(scores) * scores.mean(axis=0) ** 2 > scores.var(axis=0)))

    def misses(self) -> Array:
        """The values of each visit, less their fit."""
        along = self.study.basis @ self.point.curves.T
        return self.left - (self.found.scores[self.study.samples] * along) @ self.components

    def residuals(self) -> Array:
        """The `misses` in units of the noise."""
        tau = self.found.sums["tau"][self.study.samples, None]
        return self.misses() * np.sqrt(self.weights * tau)

    def unexplained(self) -> float:
        """The residual's share of the squares about the mean."""
        return float(np.sum(self.residuals() ** 2) / (self.found.sums["squares"].sum() + TINY))

    def soars(self) -> bool:
        """Whether the components put the average sample, somewhere, beyond every fitted visit.

        Curves can be large where all the samples that were seen have scores near zero. That costs
        little likelihood, and it frees the rest of a curve from a penalty on its direction.
        """
        study, scores = self.study, self.found.scores
        if study.problem.least_squares:  # Without a prior, nothing bounds the scores either.
            return False
        overlap = (self.components * self.weights.mean(axis=0)) @ self.components.T
        along = study.basis @ self.point.curves.T
        own, second = scores[study.samples] * along, scores.T @ scores / len(scores)
        usual = np.vecdot(along @ (overlap * second), along)
        at_peak = scores * along[usual.argmax()]
        seen, highest = (np.vecdot(each @ overlap, each).max() for each in (own, at_peak))
        return bool(usual.max() > seen and highest > SOARING * seen)

    def moments(self) -> tuple[Array, Array]:
        """τE[u] and τE[uuᵀ] at each visit."""
        found, rows = self.found, self.study.samples
        second = _outer(found.scores) + self.point.variance * found.gain
        tau = found.sums["tau"][:, None]
        return (tau * found.scores)[rows], (tau[..., None] * second)[rows]

    def visit_equations(self) -> tuple[Array, Array]:
        """The normal equations of the curves' values at each visit."""
        first, second = self.moments()
        targets = first * ((self.weights * self.left) @ self.components.T)
        return second * self.overlaps / self.point.variance, targets / self.point.variance

    def curve_equations(self, normals: Array, targets: Array) -> tuple[Array, Array]:
        """Those of the free coefficients, a component after another."""
        (rank, size), ties = self.point.curves.shape, self.study.visits.splines.ties
        blocks = (self.study.pair_sums @ normals.reshape(len(normals), -1)).T
        blocks = ties.T @ blocks.reshape(rank, rank, size, size) @ ties
        normal = blocks.swapaxes(1, 2).reshape(rank * ties.shape[1], -1)
        return normal, (targets.T @ self.study.basis @ ties).ravel()

    def cell_equations(self) -> tuple[Array, Array]:
        """The normal equations of W's entry for each cell of a visit."""
        (first, second), along = self.moments(), self.study.basis @ self.point.curves.T
        normals = (
            ridged(second * _outer(along), self.study.problem.ridge).reshape(len(along), -1).T
            @ self.weights
        )
        return normals, (first * along).T @ (self.weights * self.left)

    def smoothed(self, values: Array, strength: float) -> tuple[Array, Array]:
        """The splines that fit each cell's values best, and the inverses of their equations."""
        study, size = self.study, self.study.visits.splines.size
        tau = self.found.sums["tau"][study.samples, None]
        normals = (study.pair_sums @ (study.patterns * tau)).T.reshape(-1, size, size)
        slight = SLIGHT * diagonal(normals).mean(axis=1)[:, None, None]
        normals += slight * study.visits.splines.steps + (slight == 0) * np.eye(size)
        penalty = self.point.variance * study.mean_penalty(strength)
        inverses = np.linalg.inv(normals + penalty)
        targets = study.basis.T @ (study.weights * tau * values)
        targets += penalty @ self._unpenalised(self.point.mean)
        if len(inverses) == 1:
            return inverses[0] @ targets, inverses
        return np.vecdot(inverses, targets.T[:, None]).T, inverses

    def _mean_costs(self) -> Array:
        """Twice the penalty of each cell's mean, before its precision."""
        mean = self.point.mean - self._unpenalised(self.point.mean)
        mean -= mean[0]  # A large level would cost digits.
        return np.vecdot(mean.T @ self.study.mean_penalty(self.strengths.mean), mean.T)

    def _unpenalised(self, mean: Array) -> Array:
        """The part of a mean along the components, which has no penalty once they are held.

        Any sooner, a level curve could grow a slight bend, and carry the mean at a huge multiple.
        """
        if not self.study.problem.holds_loadings:
            return np.zeros(mean.shape)
        return self.as_mean(_solve(*self._level_penalty(mean)))

    def _level_penalty(self, mean: Array) -> tuple[Array, Array]:
        """The curvature and slope of a mean's penalty, as each component is added to it."""
        curves, weighted = self.point.curves, self.components * self.precisions
        bent = curves @ self.study.mean_penalty(self.strengths.mean)
        return (bent @ curves.T) * (weighted @ self.components.T), np.vecdot(bent @ mean, weighted)

    def _expected(self) -> Array:
        return self.study.problem.regression.basis @ self.point.explained

    def _ratio(self) -> Array | None:
        is_free = self.study.problem.least_squares
        return None if is_free else self.point.covariance / self.point.variance

    def _posterior(self, sums: Arrays) -> VisitPosterior:
        own, products, ratio = sums["overlap"], sums["products"], self._ratio()
        flat = np.eye(own.shape[-1]) / JITTER
        scores, explained, gain, log_det = condition(
            own,
            products,
            self._expected(),
            flat if ratio is None else ratio,
            self.study.problem.nonnegative_scores and bool(own.size),
        )
        if ratio is None:
            gain, log_det = 0 * gain, 0 * log_det
        count, left = sums["count"], sums["squares"] - explained
        each = log_density(count, left, log_det, self.point.variance)
        value = float(each.sum() + count @ np.log(sums["tau"]) / 2 + self.study.jacobian)
        pull = products - np.vecdot(own, scores[:, None])
        precision = own if ratio is None else np.linalg.solve(flat * JITTER + own @ ratio, own)
        return VisitPosterior(sums, scores, gain, pull, precision, value)

    def _update_prior(self) -> None:
        problem, found, point = self.study.problem, self.found, self.point
        if problem.least_squares:
            return
        basis, covariance = problem.regression.basis, point.covariance
        if problem.nonnegative_scores:
            explained = basis.T @ found.scores
            variances = np.mean((found.scores - basis @ explained) ** 2, axis=0)
            variances += point.variance * diagonal(found.gain).mean(axis=0)
            covariance = np.diag(np.maximum(variances, LEAST_RATIO * point.variance))
            self.point = point._replace(explained=explained, covariance=covariance)
            return
        moves, level = self._effects_step()
        pull = found.pull - np.vecdot(found.precision, (basis @ moves + level)[:, None])
        ratio, least = covariance / point.variance, RATIO_FLOOR * point.variance
        if problem.covariance == "diagonal":
            # The minorising step for variance components, which reaches zero as EM's cannot.
            excess = np.vecdot(pull.T, pull.T) / (diagonal(found.precision).sum(axis=0) + TINY)
            variances = np.diag(covariance) * np.sqrt(excess / point.variance)
            covariance = np.diag(np.maximum(variances, least))
        elif problem.covariance == "full":
            deviations = pull @ ratio
            covariance = deviations.T @ deviations / len(pull) + point.variance * found.gain.mean(0)
        shift = self.as_mean(level)
        self.left = self.left - self.study.basis @ shift
        self.point = point._replace(
            explained=point.explained + moves, covariance=covariance, mean=point.mean + shift
        )
        # The squares are now stale, but no update uses them.
        products = found.sums["products"] - found.sums["overlap"] @ level
        self.found = self._posterior(found.sums | {"products": products})

    def _effects_step(self) -> tuple[Array, Array]:
        """Generalised least squares for B, and for the part of the mean along the components."""
        problem, found, point = self.study.problem, self.found, self.point
        # A ridge penalises the scores and not the mean, so under one the two cannot trade.
        has_level = problem.center and not problem.ridge
        columns = problem.regression.columns[:, : None if has_level else -1]
        (n, q), rank = columns.shape, len(point.curves)
        by_column = (columns[:, :, None] * found.precision.reshape(n, 1, -1)).reshape(
            n, q * rank**2
        )
        normal = (columns.T @ by_column).reshape(q, q, rank, rank).swapaxes(1, 2).copy()
        target = columns.T @ found.pull
        if has_level and not problem.holds_loadings:
            curvature, slope = self._level_penalty(point.mean)
            normal[-1, :, -1] += point.variance * curvature
            target[-1] -= point.variance * slope
        step = _solve(normal.reshape(q * rank, q * rank), target.ravel()).reshape(q, rank)
        return (step[:-1], step[-1]) if has_level else (step, np.zeros(rank))

    def _update_curves(self) -> None:
        study, strength, ties = self.study, self.strengths.curves, self.study.visits.splines.ties
        normal, target = self.curve_equations(*self.visit_equations())
        roughness, gram = (ties.T @ m @ ties for m in (study.visits.splines.roughness, study.gram))
        old = self.point.curves @ study.visits.splines.untied.T

        def value(curves: Array) -> float:
            flat, squares = curves.ravel(), np.vecdot(curves @ gram, curves) + TINY
            cost = strength * np.sum(np.vecdot(curves @ roughness, curves) / squares)
            return float(flat @ (target - normal @ flat / 2) - cost / 2)

        # The penalty is of the direction alone, so its gradient has no part along the curve.
        slope = strength * (
            old @ roughness - study.bends(self.point.curves)[:, None] * (old @ gram)
        )
        system = normal + strength * np.kron(np.eye(len(old)), roughness)
        new = old.ravel() + _solve(system, target - normal @ old.ravel() - slope.ravel())
        if study.problem.constraints[study.visits.mode].nonnegative:
            new = nearest_nonnegative(new[None], _solve(system, np.eye(len(new))))[0][0]
        for share in (1, 0.5, 0.1):
            curves = old + share * (new.reshape(old.shape) - old)
            if curves.any(axis=1).all() and value(curves) > value(old):
                self.point = self.point._replace(curves=curves @ ties.T)
                return

    def _update_loadings(self) -> None:
        loadings, penalty = self.point.loadings[None], self.strengths.others
        noise = self.point.variance
        update = LoadingUpdate(loadings, self.study.shape, penalty=penalty, noise_variance=noise)
        equations = self.cell_equations()
        for mode in range(len(update.factors)):
            update.solve_with(mode, *mode_equations(*equations, update.factors, mode))
        self.point = self.point._replace(loadings=join(update.factors)[0])
        self.components = khatri_rao(update.factors)[0]

    def _update_noise(self, left: Array, along: Array) -> None:
        study, point, found = self.study, self.point, self.found
        spread = point.variance * found.gain[study.samples] * _outer(along)
        uncertainty = spread.reshape(len(along), -1) @ _products(self.components)
        if ridge := study.problem.ridge:
            sizes = (found.scores[study.samples] * along) ** 2 + diagonal(spread)
            uncertainty += ridge * sizes @ self.components**2
        misfit, tau = study.weights * (left**2 + uncertainty), found.sums["tau"]
        shares, precisions = point.shares, self.precisions
        if shares.size:
            bends = self._mean_costs()
            by_cell = (tau[study.samples] @ misfit / point.variance + bends) * precisions
            cells = at_first(study.visits, by_cell)
            of_cells = {"misfit": cells, "leverage": 0 * cells}
            shares = study.variances.step(shares, of_cells, {}).vector
            precisions = study.precisions(shares)
        by_sample, freedom = study.by_sample(misfit @ precisions), point.freedom
        variance = by_sample.sum() / study.counts.sum()
        if freedom is not None:
            tails = Tails(freedom, point.variance, study.variances.base.least_freedom)
            freedom, variance, _ = tails.refitted(by_sample, study.counts)[0]
        least = NOISE_FLOOR * found.sums["squares"].sum() / study.counts.sum() + TINY
        self.point = point._replace(shares=shares, variance=max(variance, least), freedom=freedom)


def mode_equations(
    normals: Array, targets: Array, factors: list[Array], mode: int
) -> tuple[Array, Array]:
    """A mode's target and normal equations, as `LoadingUpdate` takes them, from the cells'."""
    normal = contract(normals, [_products(factor[0]) for factor in factors], mode)
    return contract(targets[None], factors, mode), _unflat(normal.T)[None].copy()


def _products(rows: Array) -> Array:
    """Of each two rows."""
    return (rows[:, None] * rows).reshape(len(rows) ** 2, rows.shape[1])


def _unflat(rows: Array) -> Array:
    size = round(rows.shape[1] ** 0.5)
    return rows.reshape(len(rows), size, size)


def _outer(rows: Array) -> Array:
    return rows[:, :, None] * rows[:, None]


def _solve(normal: Array, target: Array) -> Array:
    """Normal equations whose unknowns differ in size, and may be left open."""
    scale = (np.maximum(np.diag(normal), 0) + 1e-150) ** -0.5
    normal = normal * scale * scale[:, None]
    np.fill_diagonal(normal, 1 + JITTER)
    return (np.linalg.solve(normal, (target.T * scale).T).T * scale).T
