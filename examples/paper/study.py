"""What the simulation studies share: options, seeded runs in parallel, and Markdown tables."""

import argparse
import time
import warnings
import zlib
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import xsupcp

# Two fits whose log-likelihoods are this close have reached the same maximum.
MARGIN = 0.1


def parser(description: str, settings: Iterable[str], runs: str) -> argparse.ArgumentParser:
    """The options of every study. `runs` says how many runs it makes by default."""
    result = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    names = list(settings)
    result.add_argument("--settings", nargs="+", choices=names, default=names, help="default: all")
    result.add_argument("--runs", type=_count, help=f"data sets; default: {runs}")
    result.add_argument("--jobs", type=_count, default=1, help="processes, of one BLAS thread each")
    return result


def generator(*key: object) -> np.random.Generator:
    """A stream of its own for each data set, whatever else is run and in however many processes."""
    return np.random.default_rng([zlib.crc32(str(part).encode()) for part in key])


def repeat(run: Callable[..., list[dict]], cases: Sequence[tuple], jobs: int) -> pd.DataFrame:
    """The rows that `run` returns for each tuple of arguments."""
    with ProcessPoolExecutor(jobs, get_context("spawn"), _one_thread) as pool:
        results = pool.map(run, *zip(*cases, strict=True))
        return pd.DataFrame([row for rows in results for row in rows])


def observe(fit: Callable, *args, **kwargs) -> tuple:
    """The result of a fit, and a row with its time and its warnings. No fit is thrown away."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.perf_counter()
        result = fit(*args, **kwargs)
        seconds = time.perf_counter() - start
    # A study of ranks reports what a RankWarning would say.
    names = {each.category.__name__ for each in caught if each.category is not xsupcp.RankWarning}
    return result, {"seconds": seconds, "warnings": sorted(names)}


def median_and_mad(values: pd.Series) -> str:
    """The median and, in brackets, the unscaled median absolute deviation. Empty without values."""
    if values.isna().all():
        return ""
    return f"{values.median():.2f} ({(values - values.median()).abs().median():.2f})"


def share(hits: pd.Series) -> str:
    return f"{hits.sum()} of {len(hits)} ({hits.mean():.0%})"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def print_warnings(results: pd.DataFrame) -> None:
    for method, rows in results.groupby("method", sort=False):
        for name, count in rows["warnings"].explode().value_counts().items():
            print(f"- {method}: {name} in {count} of {len(rows)} runs.", flush=True)


def _one_thread() -> None:
    threadpool_limits(1)


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1, not {text!r}")
    return int(text)
