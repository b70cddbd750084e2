from typing import Any

import xarray as xr

from xsupcp.labels.layout import Layout


def layout_to_stored(layout: Layout) -> tuple[xr.Dataset, dict[str, Any]]:
    """Coordinates that Zarr and netCDF can both hold, and a JSON-able record of the rest.

    Add plain variables, (dims, values), to this Dataset: labelled results carry coordinates
    that a file may not be able to hold.
    """
    raise NotImplementedError


def layout_from_stored(dataset: xr.Dataset, record: dict[str, Any]) -> Layout:
    """Undo `layout_to_stored`. Other variables in the dataset are ignored."""
    raise NotImplementedError
