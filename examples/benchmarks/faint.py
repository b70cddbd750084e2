"""How often the default search reaches the fit from the true loadings, as one component fades.

Samples are 32 × 32 with unit noise, and have three clear components. The fourth has no covariate
effect, and a multiple of the variance √(cells / samples), below which principal components cannot
detect it. A run is good if its log-likelihood is at most 0.1, or 1e-8 per value, below that fit's.
"""

import argparse
from itertools import product

import numpy as np

import xsupcp

SHAPE = (32, 32)


def run(n: int, q: int, multiple: float, seed: int) -> tuple[bool, int]:
    """Whether the run was good, and its reads."""
    rng = np.random.default_rng([seed, n, q, round(10 * multiple)])
    faint = multiple * np.sqrt(np.prod(SHAPE) / n)
    made = xsupcp.simulate(
        (n, *SHAPE),
        4,
        q,
        coefficients=rng.standard_normal((q, 4)) * [2, 2, 2, 0],
        factor_variance=np.array([120, 80, 45, 0]) + faint,
        noise_variance=1.0,
        random_state=rng,
    )
    fit = made.data.supcp.fit
    model, best = fit(made.covariates, "sample", 4), fit(made.covariates, "sample", init=made.truth)
    short = best.log_likelihood - model.log_likelihood
    return short <= max(0.1, 1e-8 * made.data.size), model.n_passes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", nargs="+", type=int, default=[1000, 10_000, 100_000])
    parser.add_argument("--multiples", nargs="+", type=float, default=[2, 4, 300])
    parser.add_argument("--runs", type=int, default=10, help="with 0 and with 10 covariates each")
    options = parser.parse_args()
    print("| samples | times the limit | good runs | most reads |\n" + "| --- " * 4 + "|")
    for n, multiple in product(options.samples, options.multiples):
        cases = product((0, 10), range(options.runs))
        good, reads = zip(*(run(n, q, multiple, seed) for q, seed in cases), strict=True)
        print(f"| {n} | {multiple:g} | {sum(good)} of {len(good)} | {max(reads)} |", flush=True)


if __name__ == "__main__":
    main()
