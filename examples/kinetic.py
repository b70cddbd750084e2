"""Fit four-way fluorescence with missing values, fill them, and test the filling on hidden cells.

The data is the kinetic fluorescence of Nikolajsen et al. (2003), which comes with TensorLy.
"""

import argparse
from pathlib import Path

import numpy as np
import reference_data

import xsupcp  # noqa: F401  (registers DataArray.supcp)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default="kinetic.png", help="where the plot goes")
options = parser.parse_args()

da = reference_data.kinetic()  # (sample, emission, excitation, time), NaN where missing
hidden = da.notnull() & (np.random.default_rng(0).random(da.shape) < 0.05)
print(f"{int(da.isnull().sum()):,} cells are missing. Hiding {int(hidden.sum()):,} more.\n")
training = da.where(~hidden)

model = training.supcp.fit(sample_dim="sample", rank=3, center=False, nonnegative=True)
print(model, end="\n\n")

filled = model.impute(training)
print(f"{int(filled.isnull().sum())} cells are missing after imputation.")
print("Root mean squared error on the hidden cells:")
for name, estimate in {"imputed": filled, "mean over samples": training.mean("sample")}.items():
    print(f"  {name:<18}{float(np.sqrt(((estimate - da).where(hidden) ** 2).mean())):8.1f}")

model.plot.loadings().savefig(options.output, dpi=120)
print(f"\nWrote {options.output}")
