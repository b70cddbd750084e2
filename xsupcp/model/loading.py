"""Reading a saved model of either kind."""

import os
from collections.abc import Mapping
from typing import Any

from xsupcp import storage
from xsupcp.model.cp import CPModel
from xsupcp.model.supcp import SupCPModel


def load(path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None) -> Any:
    """Read a model that `SupCPModel.save` or `CPModel.save` wrote.

    Parameters
    ----------
    path : str or path
        A Zarr store or a netCDF file, at a local path or an fsspec URL. It is read whole and
        closed, and nothing in it is executed.
    storage_options : dict, optional
        For the filesystem of a URL, such as its credentials. The model does not keep them.

    Returns
    -------
    SupCPModel or CPModel
        Whichever was saved.
    """
    record = storage.load(path, storage_options)
    model = SupCPModel(**vars(record))
    return CPModel(model) if record.options.get("least_squares") else model
