"""Check the intervals of predicted covariates, and predicted concentrations against PLS regression.

    pip install ".[examples]" scikit-learn
    python examples/benchmarks/inference.py [--dorrit dorrit.mat]

Each simulation fits rank 3 to 100 samples of 20 × 15, and predicts the covariates of 20 more.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
from sklearn.cross_decomposition import PLSRegression
from sklearn.metrics import r2_score
from sklearn.model_selection import LeaveOneOut, cross_val_predict

import xsupcp

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import reference_data

CASES = {
    "2 covariates": {"n_covariates": 2},
    "6 covariates": {"n_covariates": 6},
    "6 covariates, no factor variance": {"n_covariates": 6, "factor_variance": 0, "effect": 2},
    "2 covariates, no factor variance": {"n_covariates": 2, "factor_variance": 0, "effect": 4},
    "2 covariates, 20% missing": {"n_covariates": 2, "missing": 0.2},
    "2 covariates without effect": {"n_covariates": 2, "effect": 0},
}


def run(seed, n_covariates, factor_variance=(25, 16, 9), effect=1, missing=0.0):
    """The share of covariates that their intervals cover."""
    rng = np.random.default_rng(seed)
    coefficients = effect * rng.standard_normal((n_covariates, 3))
    options = {"coefficients": coefficients, "factor_variance": factor_variance}
    made = xsupcp.simulate(
        (120, 20, 15), 3, n_covariates, noise_variance=0.25, random_state=rng, **options
    )
    da = made.data.where(rng.random(made.data.shape) >= missing)
    model = da[:100].supcp.fit(made.covariates, rank=3)

    predicted = model.predict_covariates(da[100:])
    errors = (predicted["estimate"] - made.covariates[100:]) / predicted["std_error"]
    return float((abs(errors) < 1.96).mean())


def calibration(path):
    da, names = (
        reference_data.dorrit(path).drop_isel(sample=[1, 2, 3, 4]),
        reference_data.FLUOROPHORES,
    )
    truth, rows = np.array([da[name] for name in names]).T, {}
    for center in (True, False):
        estimates = []
        for index in range(len(da)):
            model = da.drop_isel(sample=index).supcp.fit(list(names), "sample", 4, center=center)
            estimates.append(model.predict_covariates(da[index])["estimate"])
        rows[f"SupCP, rank 4, center={center}"] = np.array(estimates)
    unfolded = da.supcp.unfold("sample").dropna("cell").values
    standardised = (truth - truth.mean(axis=0)) / truth.std(axis=0)
    for count in (4, 6):
        pls = PLSRegression(count, scale=False)
        estimates = cross_val_predict(pls, unfolded, standardised, cv=LeaveOneOut())
        rows[f"PLS, {count} components"] = estimates * truth.std(axis=0) + truth.mean(axis=0)
    print("\n| leave-one-out R² |", " | ".join(names), "|\n" + "| --- " * 5 + "|")
    for title, estimates in rows.items():
        scores = r2_score(truth, estimates, multioutput="raw_values")
        print(f"| {title} |", " | ".join(f"{score:.3f}" for score in scores), "|")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--dorrit", type=Path, help="path of dorrit.mat")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", xsupcp.DegeneracyWarning)  # No fit is thrown away.
    print("| case | covariates covered |\n| --- | --- |")
    for title, case in CASES.items():
        share = np.mean([run(seed, **case) for seed in range(arguments.runs)])
        print(f"| {title} | {share:.1%} |", flush=True)
    if arguments.dorrit:
        calibration(arguments.dorrit)
