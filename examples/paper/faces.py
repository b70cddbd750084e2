"""The face study of Lock and Li (2018), on the ORL faces (Olivetti Research Laboratory).

The paper used 4,000 colour images with 72 attributes. These are 400 grey images, and the covariate
is the subject, so the figures compare with the paper's in kind only. The images go to a Zarr
store, and every fit reads them from there.

For the held-out likelihood, each subject's ten images are split at random into two halves, and
each half is scored by a fit to the other. So every subject is in training.
"""

import argparse
import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import study
import xarray as xr
from matplotlib.figure import Figure

import xsupcp

sys.path.append(str(Path(__file__).parents[1]))
import reference_data

METHODS = {
    "SupCP": {"covariates": "subject"},
    "SupCP without covariates": {},
    "SupSVD": {"covariates": "subject", "modes": [("y", "x")]},
}
RANKS = [2, 5, 10, 20, 40, 60]
SHOWN = ["s1", "s6", "s10", "s14", "s22", "s32", "s37"]


def through_zarr(da: xr.DataArray, store: Path) -> xr.DataArray:
    """The faces from a Zarr store, with the coordinate ``half`` that splits them."""
    halves = np.random.default_rng(0).permuted(np.tile(np.arange(10) % 2, (40, 1)), axis=1)
    da = da.assign_coords(half=("sample", halves.ravel()), subject=da["subject"].astype(object))
    da.to_zarr(store, zarr_format=2, encoding={da.name: {"chunks": (100, *da.shape[1:])}})
    return xr.open_zarr(store)[da.name]


def held_out(da: xr.DataArray, ranks: list[int]) -> pd.DataFrame:
    """The held-out log-likelihood per image, by rank and method."""
    columns = {}
    for name, options in METHODS.items():
        selection = da.supcp.select_rank(sample_dim="sample", ranks=ranks, cv="half", **options)
        columns[name] = selection.log_likelihood.sum("fold").to_series() / da.sizes["sample"]
    return pd.DataFrame(columns)


def plot_held_out(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    axes, gain = figure.subplots(1, 2)
    for (name, values), style in zip(table.items(), ["o-", "x--", "s-"], strict=True):
        axes.plot(values, style, label=name)
    axes.set(xlabel="rank", ylabel="held-out log-likelihood per image")
    axes.legend()
    # The two SupCP curves are too close to tell apart.
    gain.plot(table["SupCP"] - table["SupCP without covariates"], "o-")
    gain.axhline(0, color="grey", linewidth=0.5)
    gain.set(xlabel="rank", ylabel="SupCP's gain per image from its covariates")
    return figure


def plot_generated(da: xr.DataArray, models: dict[str, xsupcp.SupCPModel]) -> Figure:
    """A photograph of some subjects, and the face that each model expects of them."""
    rows = {"photograph": [da.isel(sample=list(da["subject"].values).index(s)) for s in SHOWN]}
    for name, model in models.items():
        rows[f"{name}, rank {model.rank}"] = [model.predict({"subject": s}) for s in SHOWN]
    figure = Figure(figsize=(1.3 * len(SHOWN), 1.65 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), len(SHOWN), subplot_kw={"xticks": [], "yticks": []})
    for (name, faces), row in zip(rows.items(), grid, strict=True):
        row[0].set_ylabel(name)
        for face, axes in zip(faces, row, strict=True):
            axes.imshow(face.squeeze().transpose("y", "x"), cmap="gray", vmin=0, vmax=255)
    for subject, axes in zip(SHOWN, grid[0], strict=True):
        axes.set_title(subject)
    return figure


def draw_study(da: xr.DataArray, ranks: list[int], rank: int, output: Path) -> None:
    output.mkdir(parents=True, exist_ok=True)
    table = held_out(da, ranks)
    rows = table.round().astype(int).itertuples()
    study.print_table("Held-out log-likelihood per image", ["rank", *table], rows)
    plot_held_out(table).savefig(output / "faces_held_out.png", dpi=120)

    models = {
        name: da.supcp.fit(sample_dim="sample", rank=rank, **METHODS[name])
        for name in ("SupCP", "SupSVD")
    }
    for name, model in models.items():
        figure = model.plot.loadings(components=range(1, min(rank, 6) + 1))
        figure.savefig(output / f"faces_loadings_{name.lower()}.png", dpi=120)
    plot_generated(da, models).savefig(output / "faces_generated.png", dpi=120)
    print(f"Wrote the plots to {output}")


def compare_seeds(da: xr.DataArray, rank: int, seeds: int) -> None:
    rows = []
    for seed in range(seeds):
        options = {"ridge": 0, "random_state": seed}  # The paper's estimator.
        model, row = study.observe(da.supcp.fit, "subject", "sample", rank, **options)
        value, seconds = f"{model.log_likelihood:.0f}", f"{row['seconds']:.1f}"
        rows.append([seed, value, model.n_passes, seconds, ", ".join(row["warnings"])])
    header = ["seed", "log-likelihood", "reads", "seconds", "warnings"]
    study.print_table(f"SupCP on all faces at rank {rank}", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="the folder that holds s1 to s40")
    parser.add_argument("--output", type=Path, default="faces", help="the folder for the plots")
    parser.add_argument("--ranks", type=int, nargs="+", default=RANKS, help="ranks to compare")
    parser.add_argument("--rank", type=int, default=20, help="rank of the fits to all faces")
    parser.add_argument("--seeds", type=int, help="only print the likelihood of this many seeds")
    options = parser.parse_args()
    if not (options.path / "s40" / "10.pgm").is_file():
        parser.error(f"{options.path} does not hold the ORL faces: there is no s40/10.pgm")
    if min(options.rank, 1 if options.seeds is None else options.seeds) < 1:
        parser.error("--rank and --seeds must be at least 1")

    warnings.simplefilter("ignore", xsupcp.RankWarning)  # The table shows what is still rising.
    with TemporaryDirectory() as folder:
        da = through_zarr(reference_data.faces(options.path), Path(folder) / "faces.zarr")
        if options.seeds:
            compare_seeds(da, options.rank, options.seeds)
        else:
            draw_study(da, options.ranks, options.rank, options.output)


if __name__ == "__main__":
    main()
