"""A small simulated fluorescence study, as files, for trying the fluorescence example."""

from pathlib import Path

import numpy as np
import pandas as pd

EMISSION, EXCITATION = np.arange(280.0, 560, 6), np.arange(250.0, 430, 10)
# The excitation and emission peaks of each fluorophore, and the width of its emission, in nm.
PEAKS = [(280, 340, 18), (320, 420, 28), (360, 480, 32)]
SITES = {"river": (0.3, 1.0, 0.8), "estuary": (0.5, 0.6, 0.3), "harbour": (1.0, 0.3, 0.2)}
# The instrument's counts for one Raman unit.
GAIN = 2000


def bell(x: np.ndarray, centre: np.ndarray | float, width: float) -> np.ndarray:
    return np.exp(-(((x - centre) / width) ** 2) / 2)


def write_study(folder: Path, n_samples: int = 24) -> np.ndarray:
    """Write scans/, absorbance/, blank.csv and sites.csv. Returns the true Fmax, in Raman units."""
    rng, emission = np.random.default_rng(0), EMISSION[:, None]
    raman = bell(emission, 1 / (1 / EXCITATION - 3400e-7), 5) / (5 * np.sqrt(2 * np.pi))
    rayleigh = bell(emission, EXCITATION, 3) + 0.1 * bell(emission, 2 * EXCITATION, 3)
    spectra = np.array([bell(emission, em, w) * bell(EXCITATION, ex, 18) for ex, em, w in PEAKS])

    def write_scan(path: Path, values: np.ndarray) -> None:
        counts = GAIN * (values + rng.uniform(3, 6) * rayleigh) + rng.normal(0, 2, values.shape)
        pd.DataFrame(counts, EMISSION, EXCITATION).to_csv(path, float_format="%.1f")

    for name in ("scans", "absorbance"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    write_scan(folder / "blank.csv", raman)
    sites = pd.Series({f"s{k:02}": list(SITES)[k % 3] for k in range(n_samples)}, name="site")
    sites.to_csv(folder / "sites.csv", index_label="sample")
    amounts = np.array([SITES[site] for site in sites]) * rng.lognormal(0, 0.4, (n_samples, 3))
    for name, each in zip(sites.index, amounts, strict=True):

        def absorbance(nm: np.ndarray, level: float = each.sum()) -> np.ndarray:
            return 0.1 * level * np.exp(-0.015 * (nm - 250))

        inner_filter = 10 ** -((absorbance(emission) + absorbance(EXCITATION)) / 2)
        signal = np.tensordot(each, spectra, 1) * inner_filter
        write_scan(folder / "scans" / f"{name}.csv", signal + raman)
        nm = np.arange(240, 602, 2)
        pd.Series(absorbance(nm), nm).to_csv(folder / "absorbance" / f"{name}.csv", header=False)
    return amounts
