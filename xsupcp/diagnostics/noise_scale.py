"""How the noise differs along each dimension."""

from typing import Any

import numpy as np
import xarray as xr

from xsupcp.alerts import listing
from xsupcp.core.results import Array, Fit
from xsupcp.labels.layout import Layout, Mode
from xsupcp.labels.noise_options import dims_of, is_of_samples, noise_names
from xsupcp.labels.variables import VARIABLE
from xsupcp.record import Record


def noise_scale(record: Record) -> dict[Mode, xr.DataArray]:
    """The work of ``model.noise_scale``."""
    layout, found = record.layout, {}
    by_term = iter(() if record.noise is None else record.noise.variances)
    for name in record.options.get("noise", ()):
        if is_of_samples(layout, name):
            assert record.fit.sample_variances is not None
            found[name] = layout.label_samples(record.fit.sample_variances, "noise_scale")
        else:
            found[name] = layout.label_along(dims_of(name), next(by_term), "noise_scale")
    return found


def variable_noise(record: Record) -> xr.DataArray | None:
    """Each variable's noise variance, if it has its own. Their units may then differ."""
    if VARIABLE not in record.options.get("noise", ()) or is_of_samples(record.layout, VARIABLE):
        return None
    scale = noise_scale(record)[VARIABLE].reset_coords(drop=True)
    return record.fit.parameters.noise_variance * scale


def standardized_loadings(record: Record, mode: Mode, loadings: Array) -> Array | None:
    """Loadings, (..., positions, rank), over their variables' noise and at unit length again."""
    if VARIABLE not in dims_of(mode) or (noise := variable_noise(record)) is None:
        return None
    sizes = {dim: record.layout.sizes[dim] for dim in dims_of(mode)}
    scaled = loadings / np.sqrt(noise.variable.set_dims(sizes).values).reshape(-1, 1)
    length = np.sqrt(np.nansum(scaled**2, axis=-2, keepdims=True))
    return scaled / np.where(length > 0, length, 1)


def zero_noise_warnings(layout: Layout, noise: Any, fit: Fit) -> list[str]:
    """Warnings of positions and samples that have no noise to measure."""
    names = [name for name in noise_names(layout, noise) if not is_of_samples(layout, name)]
    found = []
    if fit.parameters.noise is not None and fit.parameters.noise.least_freedom:
        found.append(
            "Several samples are constant or exactly the same, as blank frames are. They have no "
            "noise, so they lower noise_variance, and bad samples stand out less. Drop them, or "
            "set them to NaN."
        )
    for name, positions in zip(names, fit.collapsed, strict=False):
        index = layout.coords.indexes.get(name)
        if len(positions):
            labels = listing(positions if index is None else index[positions])
            found.append(
                f"Along {name!r}, the components fit {labels} exactly, so its noise variance is "
                "held at a floor. Leave out what repeats or sums other values, or lower the rank."
            )
    return found
