"""``xr.open_dataarray(path, engine="eem")``."""

from collections.abc import Iterable
from typing import Any

import xarray as xr
from xarray.backends import BackendEntrypoint

from xsupcp.eem.reading import read


class EEMBackend(BackendEntrypoint):
    """Opens a fluorometer's text file, as ``xsupcp.eem.read`` does."""

    description = "Fluorescence excitation-emission matrices, from instruments' text files"
    open_dataset_parameters = ("filename_or_obj", "drop_variables", "rows", "decimal")

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        rows: Any = None,
        decimal: Any = None,
    ) -> xr.Dataset:
        dataset = read(filename_or_obj, rows=rows, decimal=decimal, chunks=None).to_dataset()
        return dataset.drop_vars(drop_variables or [], errors="ignore")
