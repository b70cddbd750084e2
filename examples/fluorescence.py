"""From a fluorometer's files to Fmax by site, a figure and an OpenFluor file.

    python examples/fluorescence.py [FOLDER] [--rank 3]

FOLDER holds a run's scans, blanks and absorbance, and sites.csv with the columns sample and site.
Without it, a study is made up.
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd
from made_up_study import write_study

from xsupcp import eem


def analyse(folder: Path, rank: int | str) -> None:
    sites = pd.read_csv(folder / "sites.csv", index_col="sample", dtype=str)["site"]
    run = eem.read_run(folder, names=sites.index)
    print(run["files"].to_pandas(), f"\nLeft out:\n{run.attrs['left_out']}\n", sep="\n")
    scans = eem.correct(run)
    ready = eem.normalize(eem.remove_scatter(scans, interpolate=True))
    model = ready.supcp.fit(None, "sample", rank, nonnegative="all")
    print(model)

    print("\nMean Fmax, in Raman units:")
    print(eem.fmax(model).to_pandas().groupby(sites).mean().round(3))
    eem.plot_samples(scans).savefig("samples.png")
    eem.plot_components(model).savefig("components.png")
    eem.to_openfluor(model, "openfluor.txt", overwrite=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--rank", type=int, help="by default it is chosen from the data")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.folder is None:
            write_study(Path(scratch))
        analyse(arguments.folder or Path(scratch), arguments.rank or "auto")
