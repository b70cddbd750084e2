"""Samples that pull hard on a model, or that it does not describe."""

import numpy as np
import xarray as xr

from xsupcp.blocks.source import Source
from xsupcp.core.algebra.likelihood import NOISE_FLOOR
from xsupcp.core.reads.residuals import by_sample, require_data
from xsupcp.core.results import Array, Parameters
from xsupcp.covariates.tables import Covariates
from xsupcp.diagnostics.sample_priors import prepare_samples
from xsupcp.labels.variables import Data
from xsupcp.record import Record

# The chance that either limit is passed by any sample of a training set that follows the model.
FALSE_ALARM = 0.01
# Real samples differ in noise, so an outlier's log variance must also be this many robust standard
# deviations above the median.
LEAST_DEVIATIONS = 3.5
# Fewer samples than this do not show how much the noise differs between samples.
FEWEST_SAMPLES = 8
# With so few, a sample may have this many times the noise variance.
ASSUMED_RATIO = 2.0


def outliers(record: Record, da: Data, covariates: Covariates) -> xr.Dataset:
    """The work of ``model.outliers``."""
    record, inputs, prior = prepare_samples(record, da, covariates)
    sums = Source(inputs.array).run(by_sample(prior))
    fit, center = record.fit, bool(record.options["center"])
    n = fit.n_observed_samples
    residual, count = sums["residual"], sums["count"]
    require_data(count)
    seen = count > 0

    leverage = _leverage(sums["scores"], fit.observed(fit.scores))
    is_training = bool(sums["is_training"][seen].all())
    leverage_limit = _leverage_limit(n, prior.parameters.rank, center, is_training)
    limits = _residual_limits(residual[seen], count[seen], prior.parameters, n, center)
    limits = np.maximum(limits, 10 * NOISE_FLOOR * sums["squares"][seen].max())
    flagged = seen.copy()
    flagged[seen] = (residual[seen] > limits) | (leverage[seen] > leverage_limit)
    columns = {
        "leverage": leverage,
        "residual": residual,
        "mean_squared_residual": residual / np.where(seen, count, np.nan),
        "n_observed": count.astype(np.int64),
        "outlier": flagged,
    }
    labelled = {name: inputs.layout.label_samples(values) for name, values in columns.items()}
    taken = [name for name in columns if name in labelled["outlier"].coords]
    return xr.Dataset(
        {name: each.rename({old: f"{old}_" for old in taken}) for name, each in labelled.items()},
        attrs={"leverage_limit": leverage_limit, "residual_limit": float(limits.max())},
    )


def _leverage(scores: Array, training: Array) -> Array:
    """uᵀ(UᵀU)⁺u, which for the training scores U is the diagonal of their hat matrix."""
    whitened = scores @ np.linalg.pinv(np.linalg.qr(training, mode="r"), rtol=1e-10)
    return np.vecdot(whitened, whitened)


def _leverage_limit(n: int, rank: int, center: bool, is_training: bool) -> float:
    """For Gaussian scores, leverage has a beta distribution, and for a new sample an F."""
    from scipy.special import betaincinv

    n_free = max(n - center - rank, 0) + (not is_training)
    if rank == 0 or n_free == 0:
        return 1 + 1e-9
    quantile = float(betaincinv(rank / 2, n_free / 2, 1 - FALSE_ALARM / n))
    if is_training:
        return (1 - center / n) * quantile + 1e-9  # so that rounding cannot pass a limit of 1
    return (1 + center / n) * quantile / max(1 - quantile, 1e-16)


def _residual_limits(
    residual: Array, count: Array, parameters: Parameters, n: int, center: bool
) -> Array:
    """The largest sum of squares that is usual for each sample's number of cells."""
    from scipy.special import chdtri

    # A fit leaves less of its own samples than of new ones, by the share of values it spends.
    n_loadings = parameters.rank * sum(len(loading) - 1 for loading in parameters.loadings)
    spent = min((center + n_loadings / np.isfinite(parameters.mean).sum()) / n, 0.9)
    optimism = (1 + spent) / (1 - spent)
    by_chance = optimism * chdtri(count, FALSE_ALARM / n)

    usable = (count > parameters.rank) & (residual > 0)
    if usable.sum() < FEWEST_SAMPLES:
        return parameters.noise_variance * np.maximum(by_chance, ASSUMED_RATIO * optimism * count)
    logs = np.log(residual[usable] / chdtri(count[usable] - parameters.rank, 0.5))
    middle = np.median(logs)
    spread = 1.4826 * np.median(np.abs(logs - middle))
    # Outliers inflate the fitted noise but not the median. A wholly bad batch does the reverse.
    variance = min(np.exp(middle), optimism * parameters.noise_variance)
    # The median of few samples is itself uncertain.
    margin = np.exp(2 * np.sqrt(np.pi / np.sum(count[usable] - parameters.rank)))
    return variance * np.maximum(margin * by_chance, np.exp(LEAST_DEVIATIONS * spread) * count)
