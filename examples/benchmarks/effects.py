"""How often the bootstrap's 95% intervals hold the true effect in a cell, by the rank fitted.

Each study has 80 samples of 12 × 10 at rank 3, a number and a category that move the scores, and a
number that moves nothing.
"""

import argparse
import warnings

import numpy as np
import xarray as xr

import xsupcp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--studies", type=int, default=40)
parser.add_argument("--noise", type=float, default=0.5, help="its standard deviation in a cell")
parser.add_argument("--ranks", type=int, nargs="+", default=[2, 3, 5])
args = parser.parse_args()

COEFFICIENTS = np.array([[2.0, -1.5, 1], [2, 3, -2], [0, 0, 0]])  # dose, arm[b], idle
N_SAMPLES = 80


def study(seed):
    rng = np.random.default_rng(seed)
    rows, columns = (np.linalg.qr(rng.normal(size=(n, 3)))[0] + 0.1 for n in (12, 10))
    patterns = np.einsum("ir,jr->rij", rows, columns)
    (dose, idle), is_b = rng.normal(size=(2, N_SAMPLES)), np.arange(N_SAMPLES) % 2
    scores = np.column_stack([dose, is_b, idle]) @ COEFFICIENTS
    scores += rng.normal(size=scores.shape) * [4, 3, 2]
    values = np.tensordot(scores, patterns, 1) + rng.normal(0, args.noise, (N_SAMPLES, 12, 10))
    known = {"dose": dose, "arm": np.where(is_b, "b", "a"), "idle": idle}
    coords = {name: ("sample", each) for name, each in known.items()}
    da = xr.DataArray(values, coords, ("sample", "row", "column"))
    return da, np.tensordot(COEFFICIENTS, patterns, 1)


for category in (xsupcp.InferenceWarning, xsupcp.ConvergenceWarning, xsupcp.DegeneracyWarning):
    warnings.simplefilter("ignore", category)  # The wrong ranks earn them.
print("rank   dose    arm   idle    all  (s.e.)")
for rank in args.ranks:
    shares = []
    for seed in range(args.studies):
        da, truth = study(seed)
        found = da.supcp.fit(["dose", "arm", "idle"], "sample", rank).bootstrap(da).effects
        is_covered = (found["lower"] <= truth) & (truth <= found["upper"])
        shares.append(is_covered.mean(["row", "column"]))
    each, error = np.mean(shares, 0), np.mean(shares, 1).std(ddof=1) / np.sqrt(args.studies)
    print(f"{rank:4}", *(f"{share:6.1%}" for share in [*each, each.mean()]), f" ({error:.1%})")
