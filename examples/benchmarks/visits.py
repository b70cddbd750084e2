"""Imputation of held-out visits, against straight lines through each subject's own.

    python examples/benchmarks/visits.py FOLDER [STUDY ...]

FOLDER has the `studies/*.nc` of docs/benchmarks.md, and perhaps the `pbcseq.csv` of docs/visits.md.
R² is against each variable's mean over the visits that were kept.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xsupcp  # noqa: F401

HELD_OUT, N_SPLITS, RANK = 0.15, 5, 4
# The time and the covariate of each study.
STUDIES = {
    "farmm": ("day", "diet"),
    "ecam": ("month", "delivery"),
    "ploeg": ("visit", "rf_group"),
    "shao": ("time", "delivery"),
    "pbcseq": ("day", "age"),
}


def load(folder, name):
    """A study as (sample, time, variable), or None if the folder lacks it."""
    if not (paths := [*folder.glob(f"studies/{name}.nc"), *folder.glob(f"{name}.csv")]):
        return None
    if name == "pbcseq":
        table = pd.read_csv(paths[0]).rename(columns={"id": "sample"})
        labs = ["bili", "albumin", "alk.phos", "ast", "platelet", "protime", "chol"]
        logs = np.log(table.set_index(["sample", "day"])[labs])
        da = (logs / logs.std()).to_xarray().to_dataarray("lab")
        da = da.assign_coords(age=table.groupby("sample")["age"].first().to_xarray())
    else:
        da = xr.load_dataarray(paths[0])
    if name == "farmm":
        da = np.log(da + 0.5) - np.log(da + 0.5).mean("taxon")
    return da.transpose("sample", STUDIES[name][0], ...)


def split(da, seed):
    """The study without some visits. Each subject keeps at least one."""
    rng, present = np.random.default_rng(seed), da.notnull().any(da.dims[2]).values
    hidden = present & (rng.random(present.shape) < HELD_OUT)
    hidden &= (present & ~hidden).any(axis=1, keepdims=True)
    return da.where(xr.DataArray(~hidden, dims=da.dims[:2]))


def lines(kept):
    """Each series joined by straight lines, and level beyond its ends."""
    times, values = kept[kept.dims[1]].values, kept.fillna(kept.mean(kept.dims[:2])).values
    for own, filled in zip(kept.values, values, strict=True):
        for cell in np.flatnonzero(np.isfinite(own).any(axis=0)):
            seen = np.isfinite(own[:, cell])
            filled[:, cell] = np.interp(times, times[seen], own[seen, cell])
    return kept.copy(data=values)


def compare(da, covariate, seed, rank=RANK):
    """R² on one split: of `predict`, the components, straight lines, and `impute`."""
    kept = split(da, seed)
    model = kept.supcp.fit(covariate, "sample", rank, smooth=da.dims[1], progress=False)
    guesses = (
        model.predict(kept),
        model.impute(kept, residuals=False),
        lines(kept),
        model.impute(kept),
    )
    truth = da.where(kept.isnull())
    total = ((truth - kept.mean(da.dims[:2])) ** 2).sum()
    return [float(1 - ((truth - guess) ** 2).sum() / total) for guess in guesses]


if __name__ == "__main__":
    print(f"{'':8} predict components   lines  impute  least lead over lines")
    for name in sys.argv[2:] or STUDIES:
        if (da := load(Path(sys.argv[1]), name)) is not None:
            found = np.array([compare(da, STUDIES[name][1], seed) for seed in range(N_SPLITS)])
            predicted, alone, joined, both = found.mean(axis=0)
            lead = (found[:, 3] - found[:, 2]).min()
            cells = f"{predicted:8.3f}{alone:11.3f}{joined:8.3f}{both:8.3f}{lead:+8.3f}"
            print(f"{name:8}{cells}", flush=True)
