"""SupCP, least-squares CP and SupSVD at the true rank, in the simulations of Lock and Li (2018).

The settings are 1 (no supervision), 2 (mixed) and 3 (full supervision); the same with collinear
loadings; and setting 2 with long modes, with five ways, and without multiway structure.

Criteria: SE is the Frobenius error of the signal; an angle is the largest principal angle between
true and fitted loadings, in degrees; B error is a Frobenius error; RE_e and RE_f are the relative
errors of the noise variance and of the diagonal of Σ_f. The paper's seconds are from its machine.

Where the paper leaves room, it is read as follows.

- Y and B are standard normal. The paper gives neither scale. These match its signal errors but
  not its B errors, so that row cannot be compared.
- "Centred" means that Y and F are centred, and so the signal, against which SE is taken. The noise
  is left as drawn, and no method estimates a mean. Centring the noise too would lower every
  estimate of its variance by 1%, and the paper's RE_e at long modes is far below that.
- Each run draws Y, B, F, the loadings and the noise afresh. The paper's deviations of RE_f at long
  modes are too small for a fresh F, so it seems to have redrawn less, and ours can be wider.
- "Highly collinear" loadings are "random numbers" in columns of unit length. Gaussian numbers are
  only mildly collinear, so the "-uniform" settings also try uniform ones (cosines near 0.75).
- The same signal-to-noise ratio means a noise variance of 400 / cells, which is 4 at 10 × 10.
- For B and Σ_f, fitted components are paired with the true ones so as to maximise the summed
  absolute cosines of their whole loadings, and signs are aligned. Relative errors are absolute.
- All three methods use the default search, so CP and SupSVD can beat their published figures too.
"""

from dataclasses import dataclass
from functools import partial
from math import prod
from pathlib import Path

import numpy as np
import pandas as pd
import study
import xarray as xr
from scipy.linalg import subspace_angles
from scipy.optimize import linear_sum_assignment

import xsupcp

RANK = 5
METHODS = ["SupCP", "CP", "SupSVD"]


@dataclass(frozen=True)
class Setting:
    """Setting 2, unless a field says otherwise. None takes the default of `xsupcp.simulate`."""

    modes: tuple[int, ...] = (10, 10)
    coefficients: float | None = None
    factor_variance: float | None = None
    loadings: str = "orthonormal"
    multiway: bool = True
    runs: int = 100


SETTINGS = {
    "1": Setting(coefficients=0),
    "2": Setting(),
    "3": Setting(factor_variance=0),
    "collinear-1": Setting(coefficients=0, loadings="random"),
    "collinear-2": Setting(loadings="random"),
    "collinear-3": Setting(factor_variance=0, loadings="random"),
    "collinear-1-uniform": Setting(coefficients=0, loadings="uniform"),
    "collinear-2-uniform": Setting(loadings="uniform"),
    "collinear-3-uniform": Setting(factor_variance=0, loadings="uniform"),
    "size-50": Setting((50, 50)),
    "size-100": Setting((100, 100)),
    "size-500": Setting((500, 500), runs=20),
    "five-way": Setting((10, 10, 10, 10)),
    "misspecified": Setting(multiway=False),
}


def run(name: str, index: int) -> list[dict]:
    """Draw one data set, and give a row of criteria for each method."""
    setting, rng = SETTINGS[name], study.generator(name, index)
    cells, loadings = prod(setting.modes), setting.loadings
    if loadings == "uniform":
        loadings = [rng.random((size, RANK)) for size in setting.modes]
    simulation = xsupcp.simulate(
        (100, *setting.modes) if setting.multiway else (100, cells),
        RANK,
        coefficients=setting.coefficients,
        factor_variance=setting.factor_variance,
        noise_variance=400 / cells,
        loadings=loadings,
        random_state=rng,
    )
    da, truth = simulation.data - simulation.signal.mean("sample"), simulation.truth
    covariates = simulation.covariates - simulation.covariates.mean("sample")
    if not setting.multiway:
        values = da.values.reshape(-1, *setting.modes)
        da = xr.DataArray(values, {"sample": da["sample"]}, ("sample", "mode1", "mode2"))

    supervised = partial(study.observe, da.supcp.fit, covariates, "sample", RANK, center=False)
    fits = {
        "SupCP": supervised(),
        "CP": study.observe(da.supcp.parafac, RANK, "sample"),
        "SupSVD": supervised(modes=[da.dims[1:]]),
    }
    rows = {key: {"method": key} | row | criteria(fit, truth) for key, (fit, row) in fits.items()}
    if setting.multiway:
        from_truth, _ = supervised(init=truth)
        rows["SupCP"]["shortfall"] = from_truth.log_likelihood - fits["SupCP"][0].log_likelihood
    return list(rows.values())


def criteria(model: xsupcp.SupCPModel | xsupcp.CPModel, truth: xsupcp.SupCPModel) -> dict:
    """The paper's criteria, as far as they apply to this model and this truth."""
    fitted, true = whole_loadings(model), whole_loadings(truth)
    scores = truth.scores.values - truth.scores.values.mean(axis=0)
    row = {"SE": np.linalg.norm(model.scores.values @ fitted.T - scores @ true.T)}
    if len(truth.loadings) == 1:
        row["angle V"] = angle(fitted, true)
    elif len(model.loadings) > 1:
        for k, (mode, loading) in enumerate(truth.loadings.items(), 1):
            row[f"angle V{k}"] = angle(model.loadings[mode].values, loading.values)
    if isinstance(model, xsupcp.CPModel):
        return row

    cosines = true.T @ fitted
    each, partner = linear_sum_assignment(np.abs(cosines), maximize=True)
    coefficients = model.coefficients.values[:, partner] * np.sign(cosines[each, partner])
    row["B error"] = np.linalg.norm(coefficients - truth.coefficients.values)
    row["100 RE_e"] = 100 * abs(model.noise_variance / truth.noise_variance - 1)
    if (variances := np.diag(truth.factor_covariance)).all():
        ratios = np.diag(model.factor_covariance)[partner] / variances
        row["100 RE_f"] = 100 * np.abs(ratios - 1).mean()
    return row


def whole_loadings(model: xsupcp.SupCPModel | xsupcp.CPModel) -> np.ndarray:
    """The Khatri–Rao product of the loadings, (cells, rank)."""
    return prod(model.loadings.values()).transpose(..., "component").values.reshape(-1, RANK)


def angle(first: np.ndarray, second: np.ndarray) -> float:
    return np.degrees(subspace_angles(first, second).max())


def report(name: str, results: pd.DataFrame, paper: pd.DataFrame) -> None:
    ours = {method: results[results["method"] == method] for method in METHODS}
    header, rows = ["criterion"], {criterion: [criterion] for criterion in paper.index}
    for method in METHODS:
        header += [method, f"{method}, paper"]
        for criterion, row in rows.items():
            row += [study.median_and_mad(ours[method][criterion]), paper.at[criterion, method]]
    title = f"Setting {name}: median (MAD) of {len(ours['SupCP'])} runs"
    study.print_table(title, header, rows.values())

    errors = pd.Series({method: ours[method]["SE"].median() for method in METHODS}).sort_values()
    published = float(paper.at["SE", "SupCP"].split()[0])
    print(f"- SupCP's median SE against the paper's: {errors['SupCP'] / published - 1:+.1%}.")
    print(f"- By median SE, best first: {', '.join(errors.index)}.")
    if "shortfall" in results:
        shortfall = ours["SupCP"]["shortfall"]
        print(
            f"- Default fits within {study.MARGIN} of the fit from the true parameters, or above "
            f"it: {study.share(shortfall <= study.MARGIN)}. "
            f"Largest shortfall: {max(shortfall.max(), 0):.2f}."
        )
    study.print_warnings(results)


def main() -> None:
    options = study.parser(__doc__, SETTINGS, "100, and 20 for size-500").parse_args()
    paper = pd.read_csv(Path(__file__).with_name("published.csv"), comment="#", dtype=str)
    paper = paper.fillna("").set_index("criterion")
    for name in options.settings:
        cases = [(name, index) for index in range(options.runs or SETTINGS[name].runs)]
        published = paper[paper["setting"] == name.removesuffix("-uniform")]
        report(name, study.repeat(run, cases, options.jobs), published)


if __name__ == "__main__":
    main()
