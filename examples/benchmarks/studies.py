"""The rank that the default call chooses on real studies, and non-negative CP beside TensorLy.

    python examples/benchmarks/studies.py FOLDER

FOLDER holds claus.mat, dorrit.mat and studies/*.nc: see docs/benchmarks.md for their sources.
With --baseline, each default call is also timed in another checkout of xsupcp.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import xsupcp

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import reference_data

NAMES = ["amino", "dorrit", "dorrit-clean", "serology", "kinetic", "zohar", "kojima", "eeg"]
NAMES += ["ploeg", "ecam", "portsurvey", "mgh", "shao", "bread"]


def load(name: str, folder: Path) -> tuple[xr.DataArray, list[str] | None, dict]:
    """The array, its covariates and any options."""
    if name == "amino":
        return reference_data.amino(folder / "claus.mat"), reference_data.AMINO_ACIDS, {}
    if name.startswith("dorrit"):
        saturated = [2, 3, 4, 5] if name == "dorrit-clean" else []
        da = reference_data.dorrit(folder / "dorrit.mat").drop_sel(sample=saturated)
        return da, reference_data.FLUOROPHORES, {}
    if name == "serology":
        return reference_data.serology(), ["severity"], {}
    if name == "kinetic":
        return reference_data.kinetic(), None, {}
    path = folder / "studies" / f"{name}.nc"
    if name == "portsurvey":
        return xr.load_dataset(path)["prepared"], None, {"nonnegative": "all"}
    da = xr.load_dataarray(path)
    names = da.attrs.get("covariates")
    return da, names.split(",") if names else None, {}


def default_call(name: str, folder: Path, seed: int) -> tuple[int, bool, float]:
    """The rank, whether it came with a warning, and the CPU seconds."""
    da, covariates, options = load(name, folder)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        model = da.supcp.fit(covariates, "sample", random_state=seed, **options)
        seconds = time.process_time() - start
    return model.rank, any(each.category is xsupcp.RankWarning for each in caught), seconds


def in_checkout(checkout: Path, name: str, folder: Path) -> tuple[int, bool, float]:
    command = [sys.executable, __file__, folder, "--one", name]
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    return json.loads(subprocess.check_output(command, env=environment))


def beside_hals(folder: Path, n_seeds: int, most_iterations: int) -> None:
    """HALS takes no mask, so it gets the one missing cell of each sample from our fit."""
    from tensorly.decomposition import non_negative_parafac_hals

    survey = xr.load_dataset(folder / "studies" / "portsurvey.nc")
    da = survey["prepared"].astype(float)
    print("\n| seed | congruence | seconds | HALS: iterations to our error | seconds | ratio |")
    print("| --- " * 6 + "|")
    for seed in range(n_seeds):
        start = time.perf_counter()
        model = da.supcp.fit(None, "sample", 6, nonnegative="all", random_state=seed)
        ours = time.perf_counter() - start
        cosines = []
        for mode, loading in model.loadings.items():
            reference = survey[f"reference_{mode}"].values
            cosines.append(loading.values.T @ reference / np.linalg.norm(reference, axis=0))
        congruence = np.min(cosines, axis=0).max(axis=0).min()

        values = model.impute(da).values
        error = np.linalg.norm(values - model.reconstruct().values) / np.linalg.norm(values)
        options = {"n_iter_max": most_iterations, "init": "random", "tol": 1e-300}
        start = time.perf_counter()
        errors = non_negative_parafac_hals(
            values, 6, **options, random_state=seed, return_errors=True
        )[1]
        each = (time.perf_counter() - start) / len(errors)
        count = int(np.sum(np.array(errors) > error * (1 + 1e-4)))
        over = "over " * (count == len(errors))
        cells = [seed, f"{congruence:.3f}", f"{ours:.1f}", f"{over}{count}"]
        cells += [f"{over}{count * each:.1f}", f"{over}{count * each / ours:.1f}"]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("folder", type=Path)
    add("--studies", nargs="*", choices=NAMES, default=NAMES)
    add("--seeds", type=int, default=5)
    add("--baseline", type=Path, help="a checkout whose default call is timed too, once")
    add("--hals", type=int, metavar="ITERATIONS", help="also race TensorLy, for this many at most")
    add("--one", choices=NAMES, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        print(json.dumps(default_call(options.one, options.folder, 0)))
        return

    header = ["study", "ranks", "warnings", "seconds"]
    header += ["baseline: rank", "seconds", "ratio"] if options.baseline else []
    print("|", " | ".join(header), "|\n" + "| --- " * len(header) + "|")
    for name in options.studies:
        runs = [default_call(name, options.folder, seed) for seed in range(options.seeds)]
        ranks, warned, seconds = zip(*runs, strict=True)
        cells = [name, " ".join(map(str, ranks)), sum(warned), f"{np.mean(seconds):.1f}"]
        if options.baseline:
            rank, _, theirs = in_checkout(options.baseline, name, options.folder)
            cells += [rank, f"{theirs:.1f}", f"{theirs / np.mean(seconds):.1f}"]
        print("|", " | ".join(map(str, cells)), "|", flush=True)
    if options.hals:
        beside_hals(options.folder, options.seeds, options.hals)


if __name__ == "__main__":
    main()
