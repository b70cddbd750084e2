"""``model.effects``: what the covariates do to each cell."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from xsupcp import new_data
from xsupcp.inference.contrasts import Changes, contrasts
from xsupcp.inference.effects import estimate
from xsupcp.record import Record


def effects(record: Record, changes: Changes, where: Mapping[str, Any] | None) -> xr.DataArray:
    """The work of ``model.effects``."""
    if not isinstance(where, Mapping | None):
        raise TypeError(
            f"at must map smooth modes to positions, as {{'day': [1, 2]}}, not {where!r}."
        )
    return estimate(new_data.at(record, where or {}), contrasts(record, changes))
