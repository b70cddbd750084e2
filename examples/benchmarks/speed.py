"""Time a whole default fit beside CP-ALS from TensorLy and pyttb, and print Markdown tables.

    pip install ".[examples]" pyttb
    python examples/benchmarks/speed.py --amino claus.mat --faces orl_faces
    python examples/benchmarks/speed.py --studies FOLDER

Every tool gets the same centred array in memory, once for each seed of its random start. ALS runs
to a tolerance of 1e-8 or for 500 iterations. A run is good if its least-squares residual (the sum
of squares, with scores refitted to its loadings) is within 1e-4, relatively, of the best that any
run reached. SupCP maximises a likelihood, not that residual, so this test favours ALS.

With --studies, as for studies.py, `parafac` races on each complete study as it is, at ranks 2 to 4.
"""

import argparse
import gc
import math
import os
import platform
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from importlib.metadata import version
from itertools import product
from pathlib import Path

import numpy as np
import pyttb
import xarray as xr
from scipy.linalg import khatri_rao
from tensorly.decomposition import parafac
from threadpoolctl import threadpool_info

import xsupcp

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import reference_data
import studies

SHAPES = {
    "cube": (100, 100, 100),
    "five-way": (100, 10, 10, 10, 10),
    "tall": (4000, 64, 64),
}
REAL = ("amino", "serology", "faces")
STUDIES = ("amino", "bread", "eeg", "kojima", "ploeg", "serology", "zohar")
TOLERANCE, MAX_ITERATIONS, GOOD = 1e-8, 500, 1e-4

Loadings = Sequence[np.ndarray]
Solver = Callable[[int], Loadings]  # from a seed


@dataclass(frozen=True)
class Case:
    data: xr.DataArray  # centred, with the samples first
    covariates: np.ndarray | list[str] | None  # None is for parafac
    rank: int

    @property
    def matrix(self) -> np.ndarray:
        return self.data.values.reshape(len(self.data), -1)


@dataclass(frozen=True)
class Result:
    seconds: np.ndarray  # of each run
    excess: np.ndarray  # of each run's residual over the best, relatively

    @property
    def n_good(self) -> int:
        return int(np.sum(self.excess <= GOOD))

    @property
    def per_good_fit(self) -> float:
        return float(self.seconds.sum()) / self.n_good if self.n_good else math.inf


def centred(da: xr.DataArray, covariates: np.ndarray | list[str], rank: int) -> Case:
    values = np.ascontiguousarray(da.values, dtype=float)
    return Case(da.copy(data=values - values.mean(axis=0)), covariates, rank)


def simulate(shape: tuple[int, ...], seed: int) -> Case:
    """Setting 2 of Lock and Li (2018) at any size, with its ratio of signal to noise."""
    rng = np.random.default_rng(seed)
    n, *sizes = shape
    covariates = rng.standard_normal((n, 10))
    scores = covariates @ rng.standard_normal((10, 5))
    scores += rng.standard_normal((n, 5)) * np.sqrt([25, 16, 9, 4, 1])
    loadings = [rng.standard_normal((size, 5)) for size in sizes]
    patterns = reduce(khatri_rao, [v / np.linalg.norm(v, axis=0) for v in loadings])
    values = rng.normal(scale=math.sqrt(400 / len(patterns)), size=(n, len(patterns)))
    values += scores @ patterns.T
    dims = ["sample", *(f"mode{k}" for k in range(1, len(shape)))]
    return centred(xr.DataArray(values.reshape(shape), dims=dims), covariates, 5)


def load(name: str, options: argparse.Namespace) -> Case:
    if name == "amino":
        return centred(reference_data.amino(options.amino), reference_data.AMINO_ACIDS, 3)
    if name == "serology":
        return centred(reference_data.serology(), ["severity"], 4)
    if name == "faces":
        return centred(reference_data.faces(options.faces), ["subject"], 10)
    return simulate(SHAPES[name], options.data_seed)


def solvers(case: Case) -> dict[str, Solver]:
    tensor = pyttb.tensor(case.data.values)  # its copy to Fortran order is not timed

    def with_xsupcp(seed: int) -> Loadings:
        accessor, options = case.data.supcp, {"rank": case.rank, "random_state": seed}
        method = (
            accessor.parafac if case.covariates is None else partial(accessor.fit, case.covariates)
        )
        loadings = method(sample_dim="sample", **options).loadings
        return [loadings[dim].values for dim in case.data.dims[1:]]

    def with_tensorly(seed: int) -> Loadings:
        options = {"init": "random", "tol": TOLERANCE, "n_iter_max": MAX_ITERATIONS}
        return parafac(case.data.values, case.rank, random_state=seed, **options).factors[1:]

    def with_pyttb(seed: int) -> Loadings:
        np.random.seed(seed)  # noqa: NPY002  (pyttb draws from the global generator)
        options = {"init": "random", "stoptol": TOLERANCE, "maxiters": MAX_ITERATIONS}
        return pyttb.cp_als(tensor, case.rank, printitn=0, **options)[0].factor_matrices[1:]

    return {"xsupcp": with_xsupcp, "TensorLy": with_tensorly, "pyttb": with_pyttb}


def residual(matrix: np.ndarray, loadings: Loadings) -> float:
    """The sum of squares that the best scores for these loadings leave."""
    basis = np.linalg.qr(reduce(khatri_rao, loadings))[0]
    return float(np.vdot(matrix, matrix) - np.sum((matrix @ basis) ** 2))


def timed(function: Callable) -> tuple[float, object]:
    gc.disable()  # As timeit does: a full collection takes longer than a small fit.
    start = time.perf_counter()
    result = function()
    seconds = time.perf_counter() - start
    gc.enable()
    return seconds, result


def race(case: Case, n_seeds: int) -> dict[str, Result]:
    tools = solvers(case)
    seconds, residuals = np.empty((2, len(tools), n_seeds))
    # Tools take turns, so that a change in the machine's load reaches them all.
    for seed in range(n_seeds):
        for i, solve in enumerate(tools.values()):
            seconds[i, seed], loadings = timed(partial(solve, seed))
            residuals[i, seed] = residual(case.matrix, loadings)
    excess = residuals / np.nanmin(residuals) - 1
    return {tool: Result(seconds[i], excess[i]) for i, tool in enumerate(tools)}


def pair_of_products(case: Case) -> float:
    """The median time of Z = XW and ZᵀX, which one iteration on the whole array needs."""
    x = case.matrix
    w = np.random.default_rng(0).standard_normal((x.shape[1], case.rank))
    return statistics.median(timed(lambda: (x @ w).T @ x)[0] for _ in range(11))


def speedup(results: dict[str, Result]) -> float:
    """The faster peer's time per good fit over ours."""
    peer = min(result.per_good_fit for tool, result in results.items() if tool != "xsupcp")
    return peer / results["xsupcp"].per_good_fit


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*names: str) -> None:
    print()
    print_row(*names)
    print_row(*["---"] * len(names))


def race_on_studies(folder: Path, n_seeds: int) -> None:
    warnings.simplefilter("ignore", xsupcp.DegeneracyWarning)  # The peers' fits are degenerate too.
    print_header("study", "rank", "xsupcp", "TensorLy", "pyttb", "speed-up")
    ratios = []
    for name, rank in product(STUDIES, (2, 3, 4)):
        da = studies.load(name, folder)[0].transpose("sample", ...)
        results = race(Case(da.copy(data=np.ascontiguousarray(da, float)), None, rank), n_seeds)
        cells = [f"{1000 * each.seconds.mean():.0f} ms, {each.n_good}" for each in results.values()]
        ratios.append(speedup(results))
        print_row(name, rank, *cells, f"{ratios[-1]:.2g}")
    finite = [ratio for ratio in ratios if ratio < math.inf]
    mean = math.prod(finite) ** (1 / len(finite))
    print(f"\nWhere a peer had a good run: geometric mean {mean:.2g}, least {min(finite):.2g}.")


def describe_machine() -> str:
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "tensorly", "pyttb"))
    threads = max((pool["num_threads"] for pool in threadpool_info()), default="unknown")
    return f"{platform.machine()}, CPUs: {os.cpu_count()}, BLAS threads: {threads}; {packages}."


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--cases", nargs="+", choices=[*SHAPES, *REAL], help="default: all whose data is at hand")
    add("--seeds", type=int, default=10, help="runs of each tool on each case (default: 10)")
    add("--data-seed", type=int, default=0, help="seed of the simulated arrays (default: 0)")
    add("--amino", type=Path, help="path of claus.mat")
    add("--faces", type=Path, help="folder of the ORL faces")
    add("--studies", type=Path, help="folder of the real studies, to race on those alone")
    options = parser.parse_args()
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")
    paths = {"amino": options.amino, "faces": options.faces}
    options.cases = options.cases or [name for name in (*SHAPES, *REAL) if paths.get(name, True)]
    for name, path in paths.items():
        if name in options.cases and not (path and path.exists()):
            parser.error(f"the case {name} needs --{name} with a path that exists")
    return options


def main() -> None:
    options = parse_options()
    for solve in solvers(simulate((40, 8, 8), 0)).values():
        solve(0)  # the first call pays for late imports
    print(describe_machine())
    if options.studies:
        race_on_studies(options.studies, options.seeds)
        return

    print_header(
        "case", "tool", "mean time (s)", "good runs", "time per good fit (s)", "median excess"
    )
    summary = {}
    for name in options.cases:
        case = load(name, options)
        results = race(case, options.seeds)
        for tool, result in results.items():
            print_row(
                name,
                tool,
                f"{result.seconds.mean():.3g}",
                f"{result.n_good}/{options.seeds}",
                f"{result.per_good_fit:.3g}",
                f"{np.median(result.excess):.1e}",
            )
        pairs = results["xsupcp"].seconds.mean() / pair_of_products(case)
        summary[name] = "×".join(map(str, case.data.shape)), case.rank, speedup(results), pairs

    print_header("case", "shape", "rank", "speed-up on the faster peer", "fit in pairs of products")
    for name, (shape, rank, ratio, pairs) in summary.items():
        print_row(name, shape, rank, f"{ratio:.3g}", f"{pairs:.1f}")
    ratios = [summary[name][2] for name in summary if name in SHAPES]
    if ratios:
        mean = math.prod(ratios) ** (1 / len(ratios))
        print(f"\nSimulated arrays: geometric mean speed-up {mean:.3g}, least {min(ratios):.3g}.")
    if not all(0 < row[2] < math.inf for row in summary.values()):
        print("\nA speed-up is inf where no peer had a good run, and 0 where xsupcp had none.")


if __name__ == "__main__":
    main()
