"""Find what the land cover does to the spectra of a hyperspectral scene, from a Zarr store.

The scene (Indian Pines: Baumgardner, Biehl and Landgrebe 2015) comes with TensorLy, so nothing is
downloaded.
"""

import argparse
import tempfile
from pathlib import Path

import reference_data
import xarray as xr
from matplotlib import pyplot

import xsupcp  # noqa: F401  (registers DataArray.supcp)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default="loadings.png", help="where the plot goes")
output = parser.parse_args().output

with tempfile.TemporaryDirectory() as folder:
    store = Path(folder, "scene.zarr")
    # Format 2, because Zarr's format 3 has no settled type for NumPy's fixed-width strings.
    reference_data.indian_pines().chunk(y=50).to_zarr(store, zarr_format=2)

    da = xr.open_zarr(store)["signal"]  # (y, x, wavelength), lazy
    da["cover"] = da["cover"].where(da["cover"] != "")
    # Each pixel is a sample. Those of one field are alike, so halves and resamples take whole
    # fields. Pixels without a cover are left out.
    model = da.supcp.fit("cover", sample_dim=["y", "x"], groups="field", on_missing="drop")
    intervals = model.bootstrap(da)

print(model, end="\n\n")
print(f"The largest effects, with 95% intervals from resamples by {intervals.unit}:")
for effect in model.effects().compute():
    place = {"covariate": effect["covariate"].item(), "wavelength": abs(effect).idxmax().item()}
    ends = intervals.effects.sel(place)
    print(
        f"  {place['covariate']} against corn, at {place['wavelength']:.0f} nm: "
        f"{effect.sel(wavelength=place['wavelength']):+.0f} "
        f"({ends['lower']:+.0f} to {ends['upper']:+.0f})"
    )

figure = pyplot.figure(figsize=(12, 6), layout="constrained")
above, below = figure.subfigures(2, 1)
model.plot.scores(ax=above.subplots(1, model.rank))
left, *right = below.subplots(1, 3)
model.plot.loadings(ax=left)
intervals.plot.effects(ax=right)
below.supxlabel("Bands are 95% intervals, underlined where they leave out zero.", size=9)
figure.savefig(output, dpi=110)
print(f"\nWrote {output}")
