"""Filling the missing cells of samples."""

from typing import Literal

import numpy as np

from xsupcp.blocks.reconstruct import fill
from xsupcp.covariates.tables import Covariates
from xsupcp.diagnostics.nearby_visits import Nearby
from xsupcp.labels.regrid import on_grid_of
from xsupcp.labels.variables import Data, like
from xsupcp.model.fitted import array_of, scores_of, with_unobserved
from xsupcp.new_data import matched
from xsupcp.record import Record


def impute(
    record: Record,
    data: Data,
    covariates: Covariates,
    fill_unobserved: bool,
    residuals: Literal["auto"] | bool,
) -> Data:
    """The work of ``model.impute``."""
    nearby = _nearby(record, residuals)
    record, da = matched(record, data)
    parameters = with_unobserved(record, fill_unobserved)
    inputs, scores = scores_of(record, da, covariates)
    fitted = array_of(scores, parameters, inputs.layout, inputs.whole_chunks, inputs.visits)
    expected = on_grid_of(inputs.da, fitted, inputs.layout)
    if nearby is not None:
        expected = expected + nearby.expected(record, inputs.da, expected)
    filled = inputs.like_data(fill(inputs.da.data, expected.data))
    return like(data, filled, made_by=(fill, da.data, expected.data))


def _nearby(record: Record, residuals: object) -> Nearby | None:
    """What the option `residuals` adds to the components."""
    if isinstance(residuals, str) and residuals == "auto":
        return Nearby.of(record)
    if not isinstance(residuals, bool | np.bool_):
        error = ValueError if isinstance(residuals, str) else TypeError
        raise error(f"residuals must be 'auto', True or False, not {residuals!r}.")
    if residuals and record.fit.continuous is None:
        raise ValueError(
            "residuals=True needs a continuous mode, and this model has none. Leave it out, or fit "
            "with smooth= naming the time of the visits."
        )
    if residuals and record.fit.persistence is None:
        raise ValueError(
            "residuals=True needs to know how residuals carry over between visits, and this model "
            "was saved without that. Leave it out, or fit again."
        )
    return Nearby.of(record) if residuals else None
