"""How much a fit depends on its start, in the study of Lock and Li (2018).

The data is 10 × 20 × 40 × 50, of rank 2, with Gaussian unit loadings and noise of variance 1. The
one covariate is the first score less standard normal noise. Each data set is fitted with two
seeds, and once from the true loadings. --em adds the paper's six ways to start its EM algorithm.

The paper's text and its table do not agree, so there are two settings.

- "text": each score's variance is uniform from 2 to 22, as written, and the data is centred, as
  the paper assumes throughout. The signal is faint, and noise has maxima that rival the true one.
- "table": each score's standard deviation is uniform from 2 to 22, and nothing is centred. A
  component of variance 22 is worth about 110 in log-likelihood, too little for the table's mean
  differences of up to 433. And centring ten samples would raise its log-likelihoods by 21,000.

Log-likelihoods are printed without their 2π term, as in the paper. A fit reaches the true start
if it is within 0.1 of the fit from the true loadings, or above it; both seeds count. Annealing
noise falls linearly, not as the inverse of the iteration. Only SupCP is studied, as in the paper.
"""

import numpy as np
import pandas as pd
import study

import xsupcp

SHAPE, RANK, SEEDS = (10, 20, 40, 50), 2, (0, 1)
# The paper's mean (SD) of the log-likelihood and of the difference, by start and annealing.
PAPER = {
    ("random", 0): ("-200160 (589)", "297.6 (576)"),
    ("random", 100): ("-200090 (529)", "180.8 (410)"),
    ("random", 500): ("-199980 (420)", "58.2 (132)"),
    ("cp", 0): ("-200320 (752)", "433.5 (743)"),
    ("cp", 100): ("-200080 (501)", "183.1 (404)"),
    ("cp", 500): ("-199980 (422)", "53.6 (149)"),
}
HEADER = [
    "method",
    "log-likelihood",
    "paper",
    "difference between seeds",
    "paper",
    "reaches the true start",
    "seconds",
]


def ways(em: bool) -> dict[str, tuple[dict, tuple[str, str]]]:
    """The options of each way to start, and the paper's figures for it."""
    result = {"default search": ({}, ("", ""))}
    for (init, anneal), figures in PAPER.items() if em else ():
        options = {"method": "em", "init": init, "anneal": anneal, "n_starts": 1}
        result[f"EM, {init} start, anneal={anneal}"] = (options, figures)
    return result


def run(setting: str, index: int, em: bool) -> list[dict]:
    """Draw one data set, and give a row for each way to start and each seed."""
    rng, as_written = study.generator("initialization", index), setting == "text"
    variances = rng.uniform(2, 22, RANK) ** (1 if as_written else 2)
    simulation = xsupcp.simulate(
        SHAPE, RANK, 0, factor_variance=variances, noise_variance=1, random_state=rng
    )
    covariate = simulation.truth.scores.values[:, 0] - rng.standard_normal(SHAPE[0])
    da = simulation.data.assign_coords(y=("sample", covariate))

    def fit(**options) -> dict:
        model, row = study.observe(da.supcp.fit, "y", "sample", RANK, center=as_written, **options)
        return row | {"log_likelihood": model.log_likelihood + da.size / 2 * np.log(2 * np.pi)}

    shared = {"data": index, "from_truth": fit(init=simulation.truth)["log_likelihood"]}
    return [
        shared | {"method": name} | fit(random_state=seed, **options)
        for name, (options, _) in ways(em).items()
        for seed in SEEDS
    ]


def summarise(results: pd.DataFrame, paper: tuple[str, str]) -> list[str]:
    values = results["log_likelihood"]
    difference = values.groupby(results["data"]).agg(np.ptp)
    return [
        f"{values.mean():.0f} ({values.std():.0f})",
        paper[0],
        f"{difference.mean():.2f} ({difference.std():.2f})",
        paper[1],
        study.share(values >= results["from_truth"] - study.MARGIN),
        f"{results['seconds'].mean():.2f} ({results['seconds'].std():.2f})",
    ]


def main() -> None:
    parser = study.parser(__doc__, ["text", "table"], "100")
    parser.add_argument("--em", action="store_true", help="add the paper's six ways (slow)")
    options = parser.parse_args()
    runs = options.runs or 100
    for setting in options.settings:
        results = study.repeat(run, [(setting, i, options.em) for i in range(runs)], options.jobs)
        rows = [
            [name, *summarise(results[results["method"] == name], paper)]
            for name, (_, paper) in ways(options.em).items()
        ]
        title = f"Initialization, after the paper's {setting}: mean (SD) of {runs} data sets"
        study.print_table(title, HEADER, rows)
        study.print_warnings(results)


if __name__ == "__main__":
    main()
