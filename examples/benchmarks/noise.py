"""Measure what `noise=` and continuous time gain, on simulations and on real studies.

    python examples/benchmarks/noise.py FOLDER [--cases simulated reads studies visits ecam]

FOLDER is as for studies.py.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import xsupcp

sys.path.insert(0, str(Path(__file__).resolve().parent))
import studies

# The rank of the default call, or for ploeg one more.
RANKS = {"dorrit": 4, "serology": 4, "zohar": 3, "kinetic": 2, "kojima": 2, "eeg": 1, "ploeg": 3}
RANKS |= {"ecam": 1}


def row(*cells):
    print("|", " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells), "|")


def uneven(shape, kind, seed):
    """Rank 3, with noise that differs a hundredfold along a mode, or fortyfold in 5% of samples."""
    made = xsupcp.simulate(shape, 3, 2, noise_variance=0, random_state=seed)
    signal, rng = made.signal, np.random.default_rng(seed)
    if kind == "mode1":
        sd = xr.DataArray(rng.permutation(np.geomspace(0.04, 4, shape[1])), dims="mode1")
    else:
        sd = xr.where(signal["sample"] % 20 == 3, 40.0, 1.0)
    sd = sd * 3 / np.sqrt(np.prod(shape[1:]))
    return signal + signal.copy(data=rng.standard_normal(shape)) * sd, made.covariates, signal, sd


def simulated(_):
    """The signal error over that of a fit that is told the noise, or is given no bad samples."""
    row("noise", "with noise=: mean", "worst", "without: mean")
    for kind in ("mode1", "sample"):
        ratios = []
        for seed in range(20):
            da, covariates, signal, sd = uneven((100, 20, 15), kind, seed)
            if kind == "mode1":
                ideal = da.supcp.fit(covariates, "sample", 3, weights=sd**-2)
            else:
                signal = signal[sd == sd.min()]
                ideal = da[sd == sd.min()].supcp.fit(covariates, "sample", 3)
            fits = [da.supcp.fit(covariates, "sample", 3, noise=each) for each in (kind, None)]
            errors = [np.linalg.norm(m.reconstruct() - signal) for m in (*fits, ideal)]
            ratios.append(np.divide(errors[:2], errors[2]))
        row(kind, np.mean(ratios, 0)[0], np.max(ratios, 0)[0], np.mean(ratios, 0)[1])


def reads(_):
    """On Dask, with and without `noise=`."""
    row("shape", "noise", "reads", "without", "seconds", "without")
    for shape in [(100, 20, 15), (100, 200, 150), (2000, 40, 30), (8000, 64, 64), (100_000, 8, 6)]:
        for kind in ("mode1", "sample"):
            da, covariates, *_ = uneven(shape, kind, 0)
            da, found = da.chunk(sample=max(shape[0] // 40, 10)), []
            for noise in (kind, None):
                start = time.perf_counter()
                model = da.supcp.fit(covariates, "sample", 3, noise=noise)
                found.append((model.n_passes, time.perf_counter() - start))
            row(
                " × ".join(map(str, shape)),
                kind,
                *(x for pair in zip(*found, strict=True) for x in pair),
            )


def on_studies(folder):
    """The gain in held-out log-likelihood per value, and the lowest congruence between halves."""
    row("study", "rank", "even", "modes: gain", "congruence", "samples: gain", "congruence")
    for name, rank in RANKS.items():
        da, covariates, _ = studies.load(name, folder)
        found, modes = [], [dim for dim in da.dims if dim != "sample"]
        for noise in (None, modes, "sample"):
            held_out = da.supcp.select_rank(covariates, "sample", [rank], noise=noise)
            halves = da.supcp.split_half(
                covariates, "sample", rank, n_splits=3, noise=noise, tol=1e-7
            )
            worst = halves.congruence.min(["mode", "component"]).median()
            found.append((float(held_out.log_likelihood.sum() / da.count()), f"{float(worst):.2f}"))
        even = found[0][0]
        row(name, rank, found[0][1], *(x for v, c in found[1:] for x in (f"{v - even:+.3f}", c)))


def visits(_):
    """Three to seven visits for each subject, on days of its own."""
    row("subjects", "days", "effect error: mean", "worst", "noise over the truth", "seconds")
    pattern = np.array([0.2, 0.4, 0.4, 0.8])
    for n, digits in [(40, 0), (40, 3), (400, 0), (400, 3)]:
        found = []
        for seed in range(20):
            rng, group = np.random.default_rng(seed), np.arange(n) % 2
            own = [np.unique(rng.uniform(0, 90, rng.integers(3, 8)).round(digits)) for _ in group]
            days = np.unique(np.concatenate(own))
            shape = np.outer(np.exp(-(((days - 40) / 25) ** 2)), pattern)
            values = np.multiply.outer(3 + 2 * group + rng.normal(0, 0.3, n), shape)
            values += rng.normal(0, 0.1, values.shape)
            values[~np.array([np.isin(days, each) for each in own])] = np.nan
            coords = {"day": days, "group": ("subject", group)}
            da, start = (
                xr.DataArray(values, coords, ("subject", "day", "taxon")),
                time.perf_counter(),
            )
            model = da.supcp.fit("group", "subject", 1, smooth="day")
            seconds = time.perf_counter() - start
            effect = model.predict({"group": 1}) - model.predict({"group": 0})
            error = np.linalg.norm(effect - 2 * shape) / np.linalg.norm(2 * shape)
            found.append((error, model.noise_variance / 0.01, seconds))
        errors, noise, seconds = np.transpose(found)
        spread = f"{noise.min():.2f} to {noise.max():.2f}"
        row(n, len(days), errors.mean(), errors.max(), spread, seconds.mean())


def ecam(folder):
    """The mean squared error of imputing a fifth of the visits, over five such folds."""
    da, covariates, _ = studies.load("ecam", folder)
    visited = da.notnull().any("taxon")
    folds = visited.copy(data=np.random.default_rng(0).integers(5, size=visited.shape))
    row("rank", "smooth", "without", "folds in which smooth is better")
    for rank in (1, 2, 3):
        errors = []
        for fold in range(5):
            kept = da.where(folds != fold)
            fits = (kept.supcp.fit(covariates, "sample", rank, smooth=s) for s in ("month", False))
            errors.append([((m.impute(kept) - da) ** 2).where(folds == fold).mean() for m in fits])
        errors = np.array(errors)
        row(rank, *(f"{x:.4f}" for x in errors.mean(axis=0)), np.sum(errors[:, 0] < errors[:, 1]))


if __name__ == "__main__":
    cases = {"simulated": simulated, "reads": reads, "studies": on_studies}
    cases |= {"visits": visits, "ecam": ecam}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where the studies are")
    parser.add_argument("--cases", nargs="+", choices=cases, default=list(cases))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", xsupcp.DegeneracyWarning)
    for case in arguments.cases:
        print(f"\n{cases[case].__doc__}\n", flush=True)
        cases[case](arguments.folder)
