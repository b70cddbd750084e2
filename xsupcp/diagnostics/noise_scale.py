"""How the noise differs along each dimension."""

import numpy as np
import xarray as xr

from xsupcp.core.results import Array
from xsupcp.labels.layout import Mode
from xsupcp.labels.noise_options import dims_of, is_of_samples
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
