"""How smooth the curves of visits are to be: as predicts best each visit that is left out.

Given the scores, both the loadings and the mean are linear smoothers, so leaving a visit out has a
closed form.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from xsupcp.core.algebra.tensor import TINY, split
from xsupcp.core.methods.splines.steps import Pass, mode_equations
from xsupcp.core.methods.splines.study import Strengths, VisitData
from xsupcp.core.problem import Stream
from xsupcp.core.results import Array
from xsupcp.core.search.constrained_start import with_chosen_strengths

# As powers of ten of the data's weight over the penalty's: from interpolation to a straight line.
POWERS = np.arange(-3, 7.1, 0.5)


def to_strength(study: VisitData) -> float:
    """The weight of ∫f″²/2 that a `smooth` of one asks for, with the mean spacing as its unit."""
    count = len(study.visits.splines.basis)
    return count / (count - 1) ** 3


def choose(now: Pass) -> Strengths:
    """The strengths that were not given, at a point."""
    study, found = now.study, now.strengths
    if study.problem.center:
        found = found._replace(mean=_of_mean(now))
    if not len(now.point.curves):
        return found
    asked = list(study.problem.constraints)
    if np.isnan(asked.pop(study.visits.mode).smooth):
        found = found._replace(curves=_of_curves(now))
    modes, factors = list(found.others.modes), split(now.point.loadings[None], study.shape)
    for mode, each in enumerate(asked):
        if np.isnan([each.smooth, each.sparse]).any():
            modes[mode] = with_chosen_strengths(
                replace(modes[mode], smooth=each.smooth, sparse=each.sparse),
                factors[mode],
                *mode_equations(*now.cell_equations(), factors, mode),
                now.point.variance,
                study.problem.rng(Stream.STRENGTHS),
            )
    now.rest()
    return found._replace(others=replace(found.others, modes=tuple(modes)))


def _of_mean(now: Pass) -> float:
    study, point = now.study, now.point
    along, tau = study.basis @ point.curves.T, now.found.sums["tau"][study.samples, None]
    values = study.values - (now.found.scores[study.samples] * along) @ now.components

    def error(strength: float) -> float:
        mean, inverses = now.smoothed(values, strength)
        own = study.patterns * tau * (study.pairs @ inverses.reshape(len(inverses), -1).T)
        misses = (values - study.basis @ mean) / np.maximum(1 - own, 1e-6)
        return float(np.vdot(now.weights * tau * misses, misses))

    return _best(study, error, (study.patterns * tau).sum(axis=0).mean() / point.variance)


def _of_curves(now: Pass) -> float:
    study, (rank, size) = now.study, now.point.curves.shape
    normals, targets = now.visit_equations()
    if not normals.any():  # With covariance="zero", a start has no scores yet.
        return 0.0
    normal, target = now.curve_equations(normals, targets)
    ties = study.visits.splines.ties
    roughness = np.kron(np.eye(rank), ties.T @ study.visits.splines.roughness @ ties)
    normal = normal + 1e-10 * np.diag(np.diag(normal) + np.diag(normal).mean() + TINY)

    def error(strength: float) -> float:
        inverse = np.linalg.inv(normal + strength * roughness)
        along = study.basis @ (ties @ (inverse @ target).reshape(rank, -1).T)
        blocks = inverse.reshape(rank, ties.shape[1], rank, -1).swapaxes(1, 2)
        blocks = (ties @ blocks @ ties.T).transpose(2, 3, 0, 1)
        own = (study.pairs @ blocks.reshape(size**2, -1)).reshape(normals.shape)
        slopes = (targets - np.vecdot(normals, along[:, None]))[..., None]
        along -= (own @ np.linalg.solve(np.eye(rank) - normals @ own, slopes))[..., 0]
        return float(np.vdot(along, np.vecdot(normals, along[:, None]) - 2 * targets))

    return _best(study, error, np.trace(normals.sum(axis=0)) / rank)


def _best(study: VisitData, error: Callable[[float], float], weight: float) -> float:
    """The strength of least error. `weight` is that of all the visits together."""
    bends = np.diag(study.visits.splines.roughness)
    unit = weight / len(bends) / np.median(bends)
    # Beyond this, rounding in the penalty would outweigh the data.
    powers: Array = POWERS[10**POWERS * bends.max() < 1e10 * np.median(bends)]
    strengths = unit * 10 ** powers[:: 1 if study.problem.effort.finishes else 2]
    return float(min(strengths, key=error))
