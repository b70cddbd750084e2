"""Recover four fluorophores from 27 mixtures whose scatter bands are missing.

The data is dorrit.mat, from Rasmus Bro's N-way Toolbox. The fit is not told the concentrations,
so they are an independent check of its scores.
"""

import argparse
from pathlib import Path

import reference_data
import xarray as xr

import xsupcp  # noqa: F401  (registers DataArray.supcp)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", type=Path, help="path of dorrit.mat")
parser.add_argument("--output", type=Path, default="dorrit.png", help="where the plot goes")
options = parser.parse_args()
if not options.path.is_file():
    parser.error(f"there is no file {options.path}")

da = reference_data.dorrit(options.path)  # (sample, emission, excitation), NaN in the scatter
da = da.drop_sel(sample=[2, 3, 4, 5])  # These saturate the detector.
print(f"{float(da.isnull().mean()):.0%} of the cells are missing.", end="\n\n")

model = da.supcp.fit(sample_dim="sample", rank=4, center=False, nonnegative=True)
print(model, end="\n\n")

peaks = xr.Dataset({mode: loading.idxmax(mode) for mode, loading in model.loadings.items()})
print("Peaks, in nm:", peaks.to_pandas().astype(int), sep="\n", end="\n\n")

concentrations = da.reset_coords()[reference_data.FLUOROPHORES].to_dataarray("fluorophore")
correlations = xr.corr(concentrations, model.scores, "sample")
print("Correlation of scores with concentrations:", correlations.to_pandas().round(3), sep="\n")

model.plot.loadings().savefig(options.output, dpi=120)
print(f"\nWrote {options.output}")
