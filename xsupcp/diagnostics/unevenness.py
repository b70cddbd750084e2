"""How the noise differs along each dimension."""

import xarray as xr

from xsupcp.labels.layout import Mode
from xsupcp.labels.noise_options import dims_of, is_of_samples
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
