"""The objective, reads, peak memory and CPU time of seeded fits by every method.

    python examples/benchmarks/recorded_fits.py FOLDER before.json
    python examples/benchmarks/recorded_fits.py FOLDER after.json --against before.json

Run it before and after a change to the solvers. FOLDER is as for studies.py.
"""

import argparse
import json
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import studies
import xarray as xr

import xsupcp

OPTIONS = {
    "plain": {},
    "non-negative": {"nonnegative": True},
    "non-negative scores": {"nonnegative": "all"},
    "smooth": {"smooth": "mode_0"},
    "noise": {"noise": ["sample", "mode_0"]},
    "ridge": {"ridge": 0.01},
    "em": {"method": "em", "tol": 1e-7},
}


def simulated(shape, gaps, noise_variance):
    made = xsupcp.simulate(shape, 3, 2, noise_variance=noise_variance, random_state=0)
    names = ["sample", *(f"mode_{k}" for k in range(len(shape) - 1))]
    rng = np.random.default_rng(0)
    values = abs(made.data.values - made.data.values.min() / 4)
    if gaps != "no":
        values[..., rng.random(shape if gaps == "scattered" else shape[1:]) < 0.2] = np.nan
    return xr.DataArray(values, dims=names), made.covariates.values


def cases(folder):
    """Each fit's name, array and arguments."""
    for gaps in ("no", "common", "scattered"):
        da, design = simulated((300, 30, 24), gaps, 0.05)
        for name, options in OPTIONS.items():
            yield f"{name}, {gaps} gaps", da, {"covariates": design, "rank": 3} | options
        da, design = simulated((20, 30, 24, 20), gaps, 0.001)
        for name in ("plain", "non-negative", "ridge") * (gaps != "scattered"):
            options = {"covariates": design, "rank": 3, "memory_limit": "1MB"} | OPTIONS[name]
            yield f"large samples, {name}, {gaps} gaps", da, options
    for seed in range(4):
        made = xsupcp.simulate((400, 30, 30), 3, 2, factor_variance=(9, 4, 2), random_state=seed)
        options = {"covariates": made.covariates, "rank": 3}
        yield f"faint, seed {seed}", made.data, options
        kept = np.random.default_rng(seed).random(made.data.shape) > 0.3
        yield f"faint with gaps, seed {seed}", made.data.where(kept), options
    for name in ("amino", "dorrit", "serology", "kinetic", "kojima", "eeg", "ploeg", "ecam"):
        da, covariates, _ = studies.load(name, folder)
        for rank in (3, "auto"):
            yield f"{name}, rank {rank}", da, {"covariates": covariates, "rank": rank}
        yield f"{name}, noise", da, {"covariates": covariates, "rank": 2, "noise": "sample"}
    yield "ecam, continuous", da, {"covariates": covariates, "rank": 2, "smooth": "month"}
    faces = studies.reference_data.faces(folder / "orl_faces")
    for rank in (6, 20):
        yield f"faces, rank {rank}", faces, {"rank": rank}


def record(da, options):
    tracemalloc.start()
    start = time.process_time()
    model = da.supcp.fit(sample_dim="sample", **options)
    seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {
        "objective": float(model.history[-1]),
        "reads": model.n_passes,
        "peak": peak,
        "s": seconds,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the cases' names")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    before, found = json.loads(arguments.against.read_text()) if arguments.against else {}, {}
    for name, da, options in cases(arguments.folder):
        if not any(part in name for part in arguments.only):
            continue
        found[name] = now = record(da, options)
        old = before.get(name, now)
        change = f"{now['objective'] - old['objective']:+.4f}"
        memory, seconds = (f"×{now[key] / old[key]:.2f}" for key in ("peak", "s"))
        reads = f"{old['reads']} to {now['reads']}"
        print(f"{name}: objective {change}, reads {reads}, memory {memory}, time {seconds}")
    arguments.output.write_text(json.dumps(found))
