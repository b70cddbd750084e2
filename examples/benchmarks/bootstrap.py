"""How often the bootstrap's 95% intervals hold the truth, and what they cost.

    python examples/benchmarks/bootstrap.py

Each simulation fits rank 3 to 100 samples of 20 × 15, with two covariates, unless its case says
otherwise. The cost is the time of 200 resamples over that of the fit.
"""

import argparse
import time
import warnings
from functools import partial

import designs
import numpy as np
from scipy.optimize import linear_sum_assignment

import xsupcp

SETTINGS = {
    "clear components": {},
    "no factor variance": {"factor_variance": 0, "effect": 4},
    "no effect": {"effect": 0},
    "30 samples": {"n": 30},
    "more noise": {"noise_variance": 1},
    "`center=False`": {"center": False},
    "20% missing": {"missing": 0.2},
    "40 subjects, 3 visits each": {"n": 40, "visits": 3},
    "1,000 samples of 32 × 32": {"n": 1000, "shape": (32, 32)},
}


def study(rng, n=100, shape=(20, 15), effect=1, visits=1, missing=0.0, center=True, **spread):
    """The data, its options, and the true loadings and coefficients."""
    spread = {"factor_variance": (25, 16, 9), "noise_variance": 0.25} | spread
    coefficients = effect * rng.standard_normal((2, 3))
    made = xsupcp.simulate((n, *shape), 3, 2, coefficients=coefficients, random_state=rng, **spread)
    subjects = np.repeat(np.arange(n), visits)
    da = made.data[subjects].assign_coords(sample=np.arange(n * visits))
    da = da.assign_coords(subject=("sample", subjects))
    if visits > 1:
        da += 0.5 * rng.standard_normal(da.shape)
    options = {"covariates": made.covariates.values[subjects], "center": center}
    options["groups"] = "subject" if visits > 1 else None
    options |= {"sample_dim": "sample", "rank": 3}
    loadings = [each.values for each in made.truth.loadings.values()]
    return da.where(rng.random(da.shape) >= missing), options, loadings, coefficients


CASES = {title: partial(study, **settings) for title, settings in SETTINGS.items()}
CASES |= designs.NULL | {f"with an effect: {title}": d for title, d in designs.EFFECTS.items()}


def covered(table, truth):
    """The share of the intervals that hold the truth. NaN is a miss."""
    return float(((table["lower"] <= truth) & (truth <= table["upper"])).mean())


def run(seed, case):
    da, options, loadings, coefficients = case(np.random.default_rng(seed))
    start = time.perf_counter()
    model = da.supcp.fit(**options)
    fitted = time.perf_counter()
    intervals = model.bootstrap(da, random_state=seed)
    seconds = fitted - start, time.perf_counter() - fitted

    loadings = dict(zip(model.loadings, loadings, strict=True))
    cosines = np.array([model.loadings[m].fillna(0).values.T @ loadings[m] for m in loadings])
    ours, true = linear_sum_assignment(-np.abs(cosines.prod(axis=0)))
    signs = np.sign(cosines[:, ours, true])
    of_loadings = [
        covered(intervals.loadings[mode], loadings[mode][:, true] * sign)
        for mode, sign in zip(loadings, signs, strict=True)
    ]
    truth = coefficients[:, true] * signs.prod(axis=0)
    tables = intervals.coefficients, model.summary()
    return np.mean(of_loadings), *(covered(table, truth) for table in tables), *seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--only", nargs="+", help="the beginnings of the cases' names")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # No fit is thrown away.
    print("| case | loadings | coefficients | the same, by `summary` | cost in fits |")
    print("| --- " * 5 + "|")
    for title, case in CASES.items():
        if title.startswith(tuple(arguments.only or [""])):
            *shares, fit, resamples = np.mean([run(s, case) for s in range(arguments.runs)], axis=0)
            cells = [title, *(f"{share:.1%}" for share in shares), f"{resamples / fit:.0f}"]
            print("|", " | ".join(cells), "|", flush=True)
