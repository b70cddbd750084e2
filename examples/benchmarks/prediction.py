"""Predicting a category in real studies, beside ridge regression, by nested cross-validation.

    python examples/benchmarks/prediction.py FOLDER

FOLDER holds studies/*.nc: see docs/benchmarks.md for their sources. Both methods get the same
outer folds, and choose their one setting, the rank or alpha, within each training set.
With --simulated, the calibration of the probabilities is measured on made-up classes instead.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.linalg import khatri_rao
from scipy.special import softmax
from sklearn.linear_model import Ridge
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV, StratifiedGroupKFold, StratifiedKFold

import xsupcp

sys.path.insert(0, str(Path(__file__).resolve().parent))
from studies import load

# The category to predict, and the coordinate whose samples are kept together.
STUDIES = {
    "zohar": ("severity", "patient"),
    "ploeg": ("rf_group", None),
    "eeg": ("alcoholic", None),
    "kojima": ("sex", None),
}
N_FOLDS = 5
# Samples, shape, levels, the size of the effects and of the scores, and the fitted rank. Rank 3 is
# the true one.
SIMULATIONS = [
    (1000, (10, 8), 3, 1.0, 2.0, 3),
    (100, (20, 15), 3, 1.0, 1.0, 3),
    (100, (20, 15), 3, 1.0, 1.0, 8),
    (30, (10, 8), 2, 0.8, 4.0, 3),
    (30, (10, 8), 2, 0.8, 4.0, 8),
    (40, (30, 20), 2, 0.8, 1.5, 3),
    (40, (30, 20), 2, 0.8, 1.5, 8),
    (40, (30, 20), 2, 0.0, 2.0, 8),
]


def folds(labels: np.ndarray, groups: np.ndarray | None, seed: int) -> list:
    kind = StratifiedKFold if groups is None else StratifiedGroupKFold
    return list(kind(N_FOLDS, shuffle=True, random_state=seed).split(labels, labels, groups))


def auc(truth: np.ndarray, scores: np.ndarray) -> float:
    """The mean over the levels that occur, each against the rest."""
    pairs = zip(truth.T, scores.T, strict=True)
    return float(np.mean([roc_auc_score(each, score) for each, score in pairs if each.any()]))


def log_loss(truth: np.ndarray, probabilities: np.ndarray) -> float:
    return float(-np.log(probabilities[truth]).mean())


def calibration_error(truth: np.ndarray, probabilities: np.ndarray) -> float:
    """The mean gap between probability and frequency, in ten bins of equal width."""
    bins = np.minimum(10 * probabilities, 9).astype(int).ravel()
    return float(np.abs(np.bincount(bins, (probabilities - truth).ravel())).sum() / truth.size)


def ridge(X: np.ndarray, truth: np.ndarray, splits: list, new: np.ndarray) -> np.ndarray:
    """Regress the indicators of the levels on all cells."""
    alphas = np.sum(X.var(axis=0)) * np.logspace(-3, 4, 15)
    search = GridSearchCV(Ridge(), {"alpha": alphas}, scoring="neg_mean_squared_error", cv=splits)
    return search.fit(X, truth.astype(float)).predict(new)


def study(name: str, folder: Path, n_repeats: int, all_covariates: bool) -> list:
    (da, covariates, _), (target, unit) = load(name, folder), STUDIES[name]
    covariates = covariates if all_covariates else [target]
    levels, labels = np.unique(da[target], return_inverse=True)
    truth = labels[:, None] == np.arange(len(levels))
    X = da.transpose("sample", ...).values.reshape(len(labels), -1).astype(float)
    groups = None if unit is None else da[unit].values
    ranks, aucs, held_out, start = [], [], [], time.perf_counter()
    for seed in range(n_repeats):
        for train, test in folds(labels, groups, seed):
            known, options = da.isel(sample=train), {"groups": unit, "random_state": seed}
            choice = known.supcp.select_rank(
                covariates, "sample", criterion="prediction", **options
            )
            model = known.supcp.fit(covariates, "sample", choice.rank, **options)
            ours = model.predict_proba(da.isel(sample=test), target).sel(level=levels).values
            inner = folds(labels[train], None if groups is None else groups[train], seed)
            theirs = ridge(X[train], truth[train], inner, X[test])
            ranks.append(choice.rank)
            aucs.append([auc(truth[test], ours), auc(truth[test], theirs)])
            held_out.append([truth[test], ours, np.tile(truth[train].mean(0), (len(test), 1))])
    happened, ours, shares = map(np.vstack, zip(*held_out, strict=True))
    gaps = np.subtract(*np.transpose(aucs))
    return [
        name,
        *(f"{mean:.3f}" for mean in np.mean(aucs, axis=0)),
        f"{gaps.mean():+.3f} ± {gaps.std(ddof=1) / np.sqrt(len(gaps)):.3f}",
        f"{np.median(ranks):g} ({min(ranks)} to {max(ranks)})",
        *(f"{log_loss(happened, each):.3f}" for each in (ours, shares)),
        f"{calibration_error(happened, ours):.3f}",
        f"{time.perf_counter() - start:.0f}",
    ]


def simulation(case: tuple, n_seeds: int = 10, n_new: int = 1000) -> list:
    """Our probabilities, and those of Bayes' rule with the fitted parameters taken as true."""
    n, shape, n_levels, effect, size, rank = case
    labels, found = np.arange(n + n_new) % n_levels, []
    for seed in range(n_seeds):
        rng = np.random.default_rng(seed)
        basis = khatri_rao(*(np.linalg.qr(rng.standard_normal((k, 3)))[0] for k in shape))
        means = rng.standard_normal((n_levels, 3))
        means -= means.mean(axis=0)
        means *= effect / np.sqrt(np.mean(np.sum(means**2, axis=1)))
        X = size * (means[labels] + rng.standard_normal((len(labels), 3))) @ basis.T
        X += rng.standard_normal(X.shape)
        coords = {"kind": ("sample", np.array(list("abc"))[labels])}
        da = xr.DataArray(X.reshape(-1, *shape), coords, ("sample", "row", "column"))
        model = da[:n].supcp.fit("kind", "sample", rank, random_state=seed)

        W = khatri_rao(*(loading.values for loading in model.loadings.values()))
        full = W @ model.factor_covariance.values @ W.T + model.noise_variance * np.eye(len(W))
        design = np.eye(n_levels)[:, 1:] - model.covariate_mean.values
        centres = design @ model.coefficients.values @ W.T
        weights = np.linalg.solve(full, centres.T)
        logs = (X[n:] - model.mean.values.ravel()) @ weights - np.vecdot(centres, weights.T) / 2
        plain = softmax(logs + np.log(np.bincount(labels[:n])), axis=1)
        found.append([model.predict_proba(da[n:], "kind").values, plain])
    truth = np.tile(labels[n:, None] == np.arange(n_levels), (n_seeds, 1))
    both = list(map(np.vstack, zip(*found, strict=True)))
    cells = [
        f"{score(truth, each):.3f}" for score in (log_loss, calibration_error) for each in both
    ]
    return [n, " × ".join(map(str, shape)), n_levels, effect, rank, *cells]


def print_row(cells: list) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("folder", type=Path, nargs="?")
    add("--studies", nargs="*", choices=list(STUDIES), default=list(STUDIES))
    add("--repeats", type=int, default=3, help="of the five outer folds")
    add("--all-covariates", action="store_true", help="and not just the one that ridge gets")
    add("--simulated", action="store_true")
    options = parser.parse_args()
    if options.simulated == (options.folder is not None):
        parser.error("give either FOLDER or --simulated")
    # A choice of rank 0, or a fit that stopped short or is degenerate, is scored like any other.
    for category in (xsupcp.RankWarning, xsupcp.ConvergenceWarning, xsupcp.DegeneracyWarning):
        warnings.simplefilter("ignore", category)

    if options.simulated:
        header = ["samples", "cells", "levels", "effect", "rank", "log loss", "uncorrected"]
        header += ["calibration error", "uncorrected"]
        rows = map(simulation, SIMULATIONS)
    else:
        header = ["study", "AUC", "ridge", "difference", "rank", "log loss", "of the shares"]
        header += ["calibration error", "seconds"]
        settings = options.folder, options.repeats, options.all_covariates
        rows = (study(name, *settings) for name in options.studies)
    print_row(header)
    print_row(["---"] * len(header))
    for row in rows:
        print_row(row)


if __name__ == "__main__":
    main()
