"""The time and memory of taking many EEM files to a Zarr store.

    python examples/benchmarks/many_files.py FOLDER

The files, of 150 × 50 wavelengths, are written under FOLDER and deleted afterwards. It needs Linux.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scale import apart, peak_gib, report, timed

from xsupcp import eem


def convert(files: list[Path], store: Path) -> dict:
    seconds = timed(lambda: eem.read(files, chunks=100).to_zarr(store, zarr_format=2))[0]
    return {"seconds": seconds, "ms each": 1000 * seconds / len(files), "peak GiB": peak_gib()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--counts", type=int, nargs="+", default=[500, 2000, 8000])
    arguments = parser.parse_args()
    values = np.random.default_rng(0).random((150, 50))
    text = pd.DataFrame(values, range(300, 600, 2), range(220, 470, 5)).to_csv(float_format="%.6f")
    with tempfile.TemporaryDirectory(dir=arguments.folder) as scratch:
        files = [Path(scratch, f"{k}.csv") for k in range(max(arguments.counts))]
        for file in files:
            file.write_text(text)
        for count in arguments.counts:
            report(f"{count} files", apart(convert, files[:count], Path(scratch, f"{count}.zarr")))
