"""How often held-out likelihood finds the true rank, in the study of Lock and Li (2018).

The data is 100 × 25 × 25 with ten covariates, of each true rank from 0 to 10. Y and B are standard
normal, the loadings orthonormal, and the factor variances uniform from 5 to 25. A setting is a
noise variance. Ranks 0 to 10 are tried on the paper's half-and-half split, and by the default cv.
The default call, which is given no ranks, is run too.

Where the paper leaves room, it is read as follows.

- The rank of the highest held-out likelihood is chosen. The paper's "lowest" is a slip.
- The paper's counts add up to 100, so they are taken to be of ranks 1 to 10. Pure noise (rank 0)
  is reported apart. For variances 5 and 10 the paper has a plot but no counts.
- Each split is centred on its training samples.
- As in the paper, only SupCP is studied: least-squares CP has no likelihood to hold out.
"""

import pandas as pd
import study

import xsupcp

RANKS = range(11)
SPLITS = {"half and half": 0.5, "default cv": None}
PAPER = {
    "1": ["83 of 100 (83%)", 13, 4, "all"],
    "5": ["", "", "a tendency", "all"],
    "10": ["", "", "severely", "all"],
}


def run(noise: str, rank: int, index: int) -> list[dict]:
    """Draw one data set, and choose its rank by each kind of split."""
    rng = study.generator("rank", noise, rank, index)
    simulation = xsupcp.simulate(
        (100, 25, 25),
        rank,
        factor_variance=rng.uniform(5, 25, rank),
        noise_variance=float(noise),
        loadings="orthonormal",
        random_state=rng,
    )
    select, rows = simulation.data.supcp.select_rank, []
    for split, cv in SPLITS.items():
        selection, row = study.observe(select, simulation.covariates, "sample", RANKS, cv=cv)
        rows.append(row | {"method": split, "rank": rank, "error": selection.rank - rank})
    model, row = study.observe(simulation.data.supcp.fit, simulation.covariates)
    return [*rows, row | {"method": "default call", "rank": rank, "error": model.rank - rank}]


def summarise(results: pd.DataFrame) -> list:
    error, on_noise = results.query("rank > 0")["error"], results.query("rank == 0")["error"]
    counts = [study.share(error == 0), (error > 0).sum(), (error < 0).sum()]
    mean_error, seconds = f"{error.mean():+.2f}", study.median_and_mad(results["seconds"])
    return [*counts, study.share(on_noise == 0), mean_error, seconds]


def main() -> None:
    options = study.parser(__doc__, PAPER, "10 of each rank").parse_args()
    header = ["split", "right", "too high", "too low", "right on noise", "mean error", "seconds"]
    for noise in options.settings:
        cases = [(noise, rank, index) for rank in RANKS for index in range(options.runs or 10)]
        results = study.repeat(run, cases, options.jobs)
        rows = [[split, *summarise(part)] for split, part in results.groupby("method", sort=False)]
        rows.append(["half and half, paper", *PAPER[noise], "", ""])
        study.print_table(f"Rank selection at noise variance {noise}", header, rows)
        study.print_warnings(results)


if __name__ == "__main__":
    main()
