"""How often `summary` and `test` find an effect that is not there, and one that is.

    python examples/benchmarks/significance.py [FOLDER]

With FOLDER, as for studies.py, the covariates of each real study are also shuffled: among its
patients, if it has them.
"""

import argparse
import warnings
from functools import cache, partial
from pathlib import Path

import designs
import numpy as np
import studies
import xarray as xr

import xsupcp

# A low rank for each study, and one that is too high.
RANKS = {
    "amino": (2, 4),
    "bread": (2, 5),
    "dorrit": (2, 5),
    "ecam": (1, 3),
    "eeg": (2, 5),
    "kojima": (2, 5),
    "ploeg": (2, 5),
    "serology": (2, 6),
    "zohar": (2, 6),
}
# These are also cut down to a small study.
SMALL = ("ecam", "eeg", "kojima", "ploeg", "serology", "zohar")


def simulated(rng, n=100, effect=0.0, factor_variance=(25, 16, 9), noise_variance=1.0):
    """Samples of 20 × 15 with two covariates, which add `effect` to each score."""
    rank = len(factor_variance)
    made = xsupcp.simulate(
        (n, 20, 15),
        rank,
        2,
        coefficients=np.full((2, rank), effect),
        factor_variance=factor_variance,
        noise_variance=noise_variance,
        random_state=rng,
    )
    return made.data, made.covariates


def independent(rng, rank=3, options=None, missing=0.0, **case):
    da, covariates = simulated(rng, **case)
    da = da.where(rng.random(da.shape) >= missing)
    return da, da.supcp.fit(covariates, rank=rank, **(options or {}))


def repeated(rng, formula, groups=None, dropout=0.0):
    """Thirty subjects at four visits. Each has a level of its own, and a trend of its own."""
    level, trend, visits = (simulated(rng, n)[0].values for n in (30, 30, 120))
    day = np.arange(4) - 1.5
    values = visits.reshape(30, 4, 20, 15) / 2 + level[:, None]
    values += day[:, None, None] * trend[:, None] / 2
    values[rng.random((30, 4)) < dropout] = np.nan
    coords = {
        "arm": ("subject", rng.permutation(30) % 3 == 0),
        "age": ("subject", rng.standard_normal(30)),
        "day": ("visit", day),
    }
    da = xr.DataArray(values, coords, ("subject", "visit", "a", "b"))
    return da, da.supcp.fit(formula, ["subject", "visit"], 3, groups=groups)


def designed(rng, design):
    da, options, _, _ = design(rng)
    return da, da.supcp.fit(**options)


@cache
def study(name, folder, rank):
    """To save time, each fit starts from this one, which has never seen a covariate."""
    da, names, _ = studies.load(name, folder)
    return da, names, da.supcp.fit(None, "sample", rank)


def small(rng, name, folder, rank):
    """From 20 to 30 of a study's samples, with the covariates of others, fitted afresh."""
    whole, names, _ = study(name, folder, 1)
    n = min(rng.integers(20, 31), whole.sizes["sample"])
    da, others = (whole.isel(sample=rng.permutation(whole.sizes["sample"])[:n]) for _ in range(2))
    table = others.coords.to_dataset()[names].to_dataframe()[names].reset_index(drop=True)
    da = da.reset_coords(drop=True).assign_coords(sample=np.arange(n))
    return da, da.supcp.fit(table.loc[:, table.nunique() > 1], "sample", rank)


def shuffled(rng, name, folder, rank, **options):
    da, names, start = study(name, folder, rank)
    groups = "patient" if "patient" in da.coords else None
    _, firsts, units = np.unique(da[groups or "sample"], return_index=True, return_inverse=True)
    rows = rng.permutation(firsts)[units]
    da = da.assign_coords({each: ("sample", da[each].values[rows]) for each in names})
    return da, da.supcp.fit(names, "sample", rank, groups=groups, init=start, **options)


ZERO = {"covariance": "zero"}
CASES = {
    "clear components": independent,
    "two components too many": partial(independent, rank=5),
    "pure noise": partial(independent, rank=2, factor_variance=(0,)),
    "faint components": partial(independent, factor_variance=(4, 2, 1)),
    "20% missing": partial(independent, missing=0.2),
    '`covariance="zero"`': partial(independent, rank=2, options=ZERO),
    "subjects and visits": partial(repeated, formula=["arm", "age"]),
    "trends, with `groups` and dropout": partial(
        repeated, formula="~ arm * day + age", groups="subject", dropout=0.2
    ),
    **{title: partial(designed, design=design) for title, design in designs.NULL.items()},
    **{f"power: {title}": partial(designed, design=d) for title, d in designs.EFFECTS.items()},
    "power: clear components": partial(independent, effect=1.0),
    "power: a faint component": partial(independent, rank=1, effect=0.7, factor_variance=(0,)),
}


def report(title, case, runs):
    """A row of the shares of p-values of at most 0.05. Those that are NaN are counted apart."""
    tables, terms, components = [], [], []
    for seed in range(runs):
        da, model = case(np.random.default_rng(seed))
        test = model.test(da, n_permutations=199, random_state=seed)
        tables.append(model.summary())
        terms += list(test["p_value"].values)
        components += list((test["component_p_value"].values <= 0.05).any(axis=-1))
    table = np.concatenate([each["p_value"].values.ravel() for each in tables])
    given = table[~np.isnan(table)]
    shares = [
        np.mean(given <= 0.05) if given.size else np.nan,
        np.mean([(each["adjusted_p_value"] <= 0.05).any() for each in tables]),
        np.isnan(table).mean(),
        np.mean(np.less_equal(terms, 0.05)),
        np.mean(components),
    ]
    print(f"| {title} |", " | ".join(f"{share:.1%}" for share in shares), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--only", nargs="+", help="the beginnings of the cases' names")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # No fit is thrown away.
    cases = dict(CASES)
    for name, ranks in RANKS.items() if arguments.folder else ():
        case = partial(shuffled, name=name, folder=arguments.folder)
        cases |= {f"{name}, rank {rank}": partial(case, rank=rank) for rank in ranks}
        if name in SMALL:
            cases[f"20 to 30 of {name}, rank {ranks[1]}"] = partial(
                small, name=name, folder=arguments.folder, rank=ranks[1]
            )
        if name == "eeg":
            cases['eeg, `covariance="zero"`'] = partial(case, rank=1, **ZERO)
    print("| case | `summary` | any after Holm | withheld | `test` | any component |")
    print("| --- " * 6 + "|")
    for title, case in cases.items():
        if title.startswith(tuple(arguments.only or [""])):
            report(title, case, arguments.runs)
