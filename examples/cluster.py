"""Fit a Zarr store on a Dask cluster, with a checkpoint, and write the reconstruction lazily.

The data is simulated, and every file goes to a temporary folder. Needs the `distributed` extra.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import xarray as xr
from distributed import Client, LocalCluster

import xsupcp


def fit_store(folder: Path) -> None:
    shape = {"sample": 2000, "emission": 60, "excitation": 40}
    simulation = xsupcp.simulate(shape, rank=3, n_covariates=4, noise_variance=1, chunks=250)
    simulation.data.to_zarr(folder / "data.zarr", consolidated=False)

    # The fit runs on the active client. Were it interrupted, the same call would resume.
    da = xr.open_zarr(folder / "data.zarr", consolidated=False)["data"]
    model = da.supcp.fit(simulation.covariates, "sample", rank=3, checkpoint=folder / "checkpoint")
    print(model)

    # The workers compute and write a chunk at a time.
    model.reconstruct().rename("signal").to_zarr(folder / "signal.zarr", consolidated=False)

    signal = xr.open_zarr(folder / "signal.zarr", consolidated=False)["signal"]
    print("\nMean squared distance from the true signal:")
    for name, array in {"data": da, "reconstruction": signal}.items():
        print(f"  {name}: {float(((array - simulation.signal) ** 2).mean()):.4f}")


if __name__ == "__main__":  # Worker processes import this file.
    with (
        TemporaryDirectory() as temporary,
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster),
    ):
        fit_store(Path(temporary))
