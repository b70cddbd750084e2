"""Fit COVID-19 antibody profiles on the severity of the disease, from a Zarr store.

The data (Zohar et al. 2020, Cell 183) comes with TensorLy: nothing is downloaded.
"""

import argparse
import tempfile
from pathlib import Path

import reference_data
import xarray as xr

import xsupcp  # noqa: F401  (registers DataArray.supcp)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default="loadings.png", help="where the plot goes")
output = parser.parse_args().output

with tempfile.TemporaryDirectory() as folder:
    store = Path(folder, "serology.zarr")
    # Format 2, because Zarr's format 3 has no settled type for NumPy's fixed-width strings.
    reference_data.serology().chunk(sample=110).to_zarr(store, zarr_format=2)

    da = xr.open_zarr(store)["binding"]  # (sample, antigen, receptor), lazy
    # Without a rank, held-out likelihood chooses one. On this data it keeps rising for dozens of
    # components, so ask for few enough to read.
    model = da.supcp.fit(covariates="severity", sample_dim="sample", rank=4)

print(model)
model.plot.loadings().savefig(output, dpi=120)
print(f"\nWrote {output}")
