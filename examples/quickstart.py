"""Fit COVID-19 antibody profiles on the severity of the disease, from a Zarr store.

The data (Zohar et al. 2020, Cell 183) comes with TensorLy: nothing is downloaded.
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd
import reference_data
import xarray as xr

import xsupcp  # noqa: F401  (registers DataArray.supcp)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default="loadings.png", help="where the plot goes")
output = parser.parse_args().output

# Effects are differences from the first level.
LEVELS = ["Negative", "Mild", "Moderate", "Severe", "Deceased"]

with tempfile.TemporaryDirectory() as folder:
    store = Path(folder, "serology.zarr")
    # Format 2, because Zarr's format 3 has no settled type for NumPy's fixed-width strings.
    reference_data.serology().chunk(sample=110).to_zarr(store, zarr_format=2)

    da = xr.open_zarr(store)["binding"]  # (sample, antigen, receptor), lazy
    severity = da["severity"].to_series().astype(pd.CategoricalDtype(LEVELS))
    # The rows are sorted by patient, but this copy of the data does not say whose each one is. So
    # the intervals below take repeats as independent: with IDs, pass groups= in place of serial=.
    model = da.supcp.fit(covariates=severity, sample_dim="sample", serial=False)

print(model, end="\n\n")
print(f"{model.rank} components come back in independent halves of the samples.")
effects = model.summary()
for component in effects["component"].values:
    peaks = [str(abs(v.sel(component=component)).idxmax().item()) for v in model.loadings.values()]
    own = effects.sel(component=component)
    top = own.sel(covariate=abs(own["estimate"] / own["std_error"]).idxmax())
    estimate, lower, upper = (top[name].item() for name in ("estimate", "lower", "upper"))
    print(
        f"  {component}: led by {' and '.join(peaks)}. Clearest effect, against {LEVELS[0]}: "
        f"{top['covariate'].item()}, {estimate:+.1f} ({lower:+.1f} to {upper:+.1f})."
    )

model.plot.overview().savefig(output, dpi=120)
print(f"\nWrote {output}")
