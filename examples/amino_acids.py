"""Repeat the fluorescence example of Lock and Li (2018): five mixtures of three amino acids.

The data is claus.mat, from Rasmus Bro's N-way Toolbox. As in the paper's table, it is not centred.
"""

import argparse
from pathlib import Path

import reference_data
import xarray as xr

import xsupcp  # noqa: F401  (registers DataArray.supcp)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", type=Path, help="path of claus.mat")
parser.add_argument("--output", type=Path, default="amino_acids.png", help="where the plot goes")
options = parser.parse_args()
if not options.path.is_file():
    parser.error(f"there is no file {options.path}")

da = reference_data.amino(options.path)  # (sample, emission, excitation)
acids = reference_data.AMINO_ACIDS  # coordinates along sample, in mol/L

selection = da.supcp.select_rank(acids, "sample", ranks=range(1, 7), cv="loo", center=False)
print(selection, end="\n\n")

model = da.supcp.fit(acids, "sample", rank=selection.rank, center=False)
print(model, end="\n\n")

spread = xr.DataArray([float(da[acid].std(ddof=1)) for acid in acids], {"covariate": acids})
print("Change in each score for one standard deviation of each concentration:")
print((model.coefficients * spread).to_pandas().round().astype(int))

model.plot.loadings(kind="contour").savefig(options.output, dpi=120)
print(f"\nWrote {options.output}")
