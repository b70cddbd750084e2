"""Data from a known SupCP model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xsupcp.arguments import check_count
from xsupcp.blocks.machine import check_room
from xsupcp.blocks.reconstruct import add_noise, expand, regular_chunks
from xsupcp.core.algebra.tensor import orthonormal, unit
from xsupcp.core.results import Array, Fit, Parameters
from xsupcp.inputs import prepare
from xsupcp.labels.layout import free_name
from xsupcp.model.pickling import Picklable
from xsupcp.model.supcp import SupCPModel
from xsupcp.running.options import RandomState


@dataclass(frozen=True, eq=False)
class Simulation(Picklable):
    """Simulated data, and the truth behind it.

    Attributes
    ----------
    data : xarray.DataArray
        The signal plus noise.
    covariates : xarray.DataArray or None
        Along the samples and ``covariate``.
    truth : SupCPModel
        The true parameters, with the scores that were drawn. It serves as ``init``, and its
        ``score`` is the likelihood at the truth. It was not fitted, so its ``log_likelihood`` is
        NaN.
    """

    data: xr.DataArray
    covariates: xr.DataArray | None
    truth: SupCPModel

    @property
    def signal(self) -> xr.DataArray:
        """The data without its noise."""
        return self.truth.reconstruct()


def simulate(
    shape: Mapping[str, int] | Sequence[int] = (100, 10, 10),
    rank: int = 5,
    n_covariates: int = 10,
    *,
    coefficients: ArrayLike | None = None,
    factor_variance: ArrayLike | None = None,
    noise_variance: float = 4.0,
    loadings: str | Sequence[ArrayLike] = "random",
    chunks: Mapping[str, int] | int | None = None,
    random_state: RandomState = 0,
) -> Simulation:
    """Draw a SupCP model at random, and data from it.

    With ``loadings="orthonormal"`` the defaults are setting 2 of Lock and Li (2018).

    Parameters
    ----------
    shape : mapping or sequence of int
        The samples first, and then the modes. Without names, the dimensions are ``sample``,
        ``mode1``, ``mode2`` and so on.
    rank, n_covariates : int
        The covariates are standard normal.
    coefficients : array_like, optional
        B, broadcast to (covariates, rank), so that 0 means no effect. Standard normal by default.
    factor_variance : array_like, optional
        The diagonal of Σ_f, broadcast to the rank. By default the squares of evenly spaced
        numbers from 5 down to 1.
    noise_variance : float
    loadings : {"random", "orthonormal"} or sequence of array_like
        Gaussian columns, orthonormal ones, or a (length, rank) matrix for each mode. All are
        scaled to unit length.
    chunks : int or mapping, optional
        Samples per chunk, or chunk sizes by dimension. The data is then lazy, and the same each
        time it is computed. Its noise depends on the chunks.
    random_state : int, numpy.random.Generator or None

    Returns
    -------
    Simulation
    """
    sizes = _sizes(shape)
    (sample_dim, n), *_ = sizes.items()
    modes = tuple(sizes.values())[1:]
    rank, q = check_count("rank", rank, 0), check_count("n_covariates", n_covariates, 0)
    rng = np.random.default_rng(random_state)
    values_held = 3 * (n * (q + rank + 1) + rank * (sum(modes) + rank + q))
    if chunks is None:
        values_held += 2 * n * prod(modes)
    check_room("This simulation", 8 * values_held, "Pass chunks, or a smaller shape or rank")

    design = rng.standard_normal((n, q))
    effects = _broadcast("coefficients", coefficients, rng.standard_normal((q, rank)))
    variances = _broadcast("factor_variance", factor_variance, np.linspace(5, 1, rank) ** 2)
    if (variances < 0).any() or not 0 <= noise_variance < np.inf:
        raise ValueError("factor_variance and noise_variance must be finite and not negative.")
    scores = design @ effects + rng.standard_normal((n, rank)) * np.sqrt(variances)
    factors = _loadings(loadings, modes, rank, rng)
    mean = np.broadcast_to(0.0, prod(modes))
    truth = Parameters(factors, effects, np.diag(variances), noise_variance, mean, np.zeros(q))

    blocks = None
    if chunks is not None:
        named = dict(chunks) if isinstance(chunks, Mapping) else {sample_dim: chunks}
        if unknown := [dim for dim in named if dim not in sizes]:
            raise ValueError(f"chunks names {unknown}, but the dimensions are {list(sizes)}.")
        blocks = regular_chunks([named.get(dim, -1) for dim in sizes], tuple(sizes.values()))
    values = add_noise(expand(scores, truth, modes, blocks), noise_variance, rng)

    coords = {dim: np.arange(size) for dim, size in sizes.items()}
    data = xr.DataArray(values, coords, tuple(sizes), name="data")
    names = [f"y{i + 1}" for i in range(q)]
    labels = {sample_dim: coords[sample_dim], free_name("covariate", sizes): names}
    covariates = xr.DataArray(design, labels, tuple(labels), name="covariates") if q else None
    inputs = prepare(data, covariates, sample_dim, center=False)
    model = SupCPModel(
        layout=inputs.layout,
        coding=inputs.coding,
        design=design,
        fit=Fit(truth, scores, np.nan, True, np.empty(0), 0, 0),
        options={"center": False, "covariance": "diagonal", "method": "simulated"},
        n_passes=0,
        chunks=blocks,
    )
    return Simulation(data, covariates, model)


def _sizes(shape: Any) -> dict[str, int]:
    if not isinstance(shape, Mapping | Sequence) or len(shape) < 2:
        raise ValueError(f"shape must give the samples and at least one mode, not {shape!r}.")
    if not isinstance(shape, Mapping):
        shape = {f"mode{k}" if k else "sample": size for k, size in enumerate(shape)}
    return {dim: check_count(f"The length of {dim!r}", size, 1) for dim, size in shape.items()}


def _broadcast(name: str, given: ArrayLike | None, default: Array) -> Array:
    try:
        return default if given is None else np.broadcast_to(given, default.shape).astype(float)
    except ValueError:
        raise ValueError(f"{name} must be numbers that broadcast to {default.shape}.") from None


def _loadings(
    given: str | Sequence[ArrayLike], modes: tuple[int, ...], rank: int, rng: np.random.Generator
) -> tuple[Array, ...]:
    factors = [unit(rng.standard_normal((rank, size))) for size in modes]
    if not isinstance(given, str):
        factors = [np.asarray(loading, float).T for loading in given]
        if [factor.shape for factor in factors] != [(rank, size) for size in modes]:
            raise ValueError(f"loadings must have the shapes {[(size, rank) for size in modes]}.")
    elif given == "orthonormal":
        if rank > min(modes):
            raise ValueError(f"Orthonormal loadings need modes at least as long as rank={rank}.")
        factors = [orthonormal(factor) for factor in factors]
    elif given != "random":
        raise ValueError(f"loadings must be 'random', 'orthonormal' or matrices, not {given!r}.")
    return tuple(unit(factor).T.copy() for factor in factors)
