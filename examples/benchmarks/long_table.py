"""The time and memory of a fit to a long table: 10 visits each over ten years, and 20 variables.

    python examples/benchmarks/long_table.py 20000 3

The arguments are the number of subjects and the rank, which is chosen if it is left out.
"""

import resource
import sys
import time

import numpy as np
import pandas as pd

import xsupcp  # noqa: F401


def study(n: int, n_visits: int = 10, n_variables: int = 20) -> pd.DataFrame:
    """Three components, of which the dose moves two."""
    rng, ids = np.random.default_rng(0), np.arange(n).repeat(n_visits)
    loadings = rng.normal(size=(3, n_variables))
    day = np.concatenate([rng.choice(3650, n_visits, replace=False) for _ in range(n)])
    curves = np.column_stack([np.exp(-day / 2000), day / 3650, np.sin(day / 700)])
    dose = rng.normal(size=n)
    scores = np.outer(dose, [1, -0.5, 0]) + rng.normal(size=(n, 3))
    values = (scores[ids] * curves) @ loadings + rng.normal(0, 0.5, (len(ids), n_variables))
    table = pd.DataFrame(values, columns=[f"lab{k}" for k in range(n_variables)])
    return table.assign(id=ids, day=day, dose=dose[ids])


def report(name: str, start: float) -> None:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # Linux gives KiB.
    print(f"{name}: {time.process_time() - start:.1f} CPU s, peak {peak:.0f} MiB", flush=True)


if __name__ == "__main__":
    ds = study(int(sys.argv[1])).to_xarray().set_coords(["id", "day", "dose"])
    start = time.process_time()
    model = ds.supcp.fit("dose", "id", *map(int, sys.argv[2:]), smooth="day", progress=False)
    report(f"fit of rank {model.rank}", start)
    for method in (model.transform, model.impute, model.outliers, model.test):
        start = time.process_time()
        method(ds)
        report(method.__name__, start)
