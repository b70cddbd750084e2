"""From the refits of a bootstrap to intervals."""

import numpy as np

from xsupcp.core.algebra.tensor import gram, join, khatri_rao, split, unit
from xsupcp.core.problem import Problem
from xsupcp.core.results import Array
from xsupcp.inference.refits import Refits, Resamples
from xsupcp.inference.summary import LEVEL

ENDS = ("lower", "upper", "std_error")
# An interval is NaN if more than this share of resamples lack the estimate. That catches a level
# with one sample, which is absent from 37% of them and has no spread in the rest.
MOST_ABSENT = 0.25


def align(refits: Refits, plan: Resamples) -> tuple[list[Array], Array, Array]:
    """Give each refit's components the order and signs of the model's, in the data's units.

    Returns the loadings, (resamples, rank, length) for each mode, the coefficients, and the
    congruence of each match in its worst mode, (resamples, rank).
    """
    from scipy.optimize import linear_sum_assignment

    problem, factors = plan.problem, [loading.T for loading in plan.parameters.loadings]
    loadings, coefficients = refits.loadings * ~np.isnan(join(factors)), refits.coefficients
    if problem.can_rotate:
        loadings, coefficients = _on_principal_axes(refits._replace(loadings=loadings), problem)
    pairs = zip(factors, split(loadings, problem.shape), strict=True)
    cosines = np.array([np.nan_to_num(own) @ unit(refitted).mT for own, refitted in pairs])
    partners = np.array([linear_sum_assignment(-each)[1] for each in np.abs(cosines.prod(axis=0))])
    cosines = np.take_along_axis(cosines, partners[None, ..., None], axis=-1)[..., 0]
    signs = np.where(cosines < 0, -1, 1)
    ours = plan.in_data_units(loadings)
    sizes = np.prod([np.linalg.norm(factor, axis=-1) for factor in ours], axis=0)
    matched = [
        np.take_along_axis(unit(factor), partners[..., None], axis=1) * sign[..., None]
        for factor, sign in zip(ours, signs, strict=True)
    ]
    coefficients = np.take_along_axis(coefficients * sizes[:, None], partners[:, None], axis=2)
    return matched, coefficients * signs.prod(axis=0)[:, None], np.abs(cosines).min(axis=0)


def interval(
    draws: Array, n_free: int, n_units: int, freedom: Array | None = None
) -> tuple[Array, Array, Array]:
    """The `ENDS` of the interval, over the first axis.

    The ends are percentiles, widened by the ratio of Student's t to the normal quantile, and for
    the variance that resampling loses with each fitted parameter. The t has `n_free` degrees of
    freedom, unless each estimate has its own `freedom`.
    """
    from scipy.special import ndtri, stdtrit

    # One sort, with NaN last, is several times as fast as np.quantile, and serves any gaps too.
    ordered = np.moveaxis(draws, 0, -1).copy()
    ordered.sort()
    is_absent = np.isnan(ordered)
    count = len(draws) - is_absent.sum(axis=-1, keepdims=True)
    quantiles = np.array([(1 - LEVEL) / 2, 0.5, (1 + LEVEL) / 2])
    places = np.clip(quantiles * (count + 1) - 1, 0, np.maximum(count - 1, 0))  # Weibull's
    below, above = (
        np.take_along_axis(ordered, rounded(places).astype(int), axis=-1)
        for rounded in (np.floor, np.ceil)
    )
    ordered[is_absent] = 0
    ordered -= ordered.sum(axis=-1, keepdims=True) / np.maximum(count, 1)
    ordered[is_absent] = 0
    spread = np.sqrt(np.vecdot(ordered, ordered)[..., None] / np.maximum(count - 1, 1))
    found = np.concatenate([below + places % 1 * (above - below), spread], axis=-1)
    found[count[..., 0] < (1 - MOST_ABSENT) * len(draws)] = np.nan
    lower, middle, upper, error = np.moveaxis(found, -1, 0)
    lost = np.sqrt(n_units / n_free)
    t_quantile = stdtrit(n_free if freedom is None else freedom, quantiles[-1])
    wider = lost * t_quantile / ndtri(quantiles[-1])
    return middle + wider * (lower - middle), middle + wider * (upper - middle), lost * error


def _on_principal_axes(refits: Refits, problem: Problem) -> tuple[Array, Array]:
    """With one mode, the rotation that a fit ends with: orthonormal, with a diagonal Σ_f."""
    basis, triangle = np.linalg.qr(khatri_rao(split(refits.loadings, problem.shape)).mT)
    covariance = triangle @ refits.ratio @ triangle.mT
    design = problem.design - problem.regression.mean
    effects = triangle @ np.nan_to_num(refits.coefficients).mT
    explained = effects @ gram(design.T) @ effects.mT
    # Directions without residual variance can turn freely, and the covariates settle them.
    covariance, explained = (
        each / (np.linalg.trace(each)[:, None, None] + 1e-150) for each in (covariance, explained)
    )
    rotation = np.linalg.eigh(covariance + 1e-8 * explained)[1]
    factors = [np.ones_like(factor) for factor in split(refits.loadings, problem.shape)]
    factors[int(np.argmax(problem.shape))] = (basis @ rotation).mT
    return join(factors), refits.coefficients @ triangle.mT @ rotation
