"""Filling the missing cells of samples."""

from xsupcp.blocks.reconstruct import fill
from xsupcp.covariates.tables import Covariates
from xsupcp.labels.regrid import on_grid_of
from xsupcp.labels.variables import Data, like
from xsupcp.model.fitted import array_of, scores_of, with_unobserved
from xsupcp.new_data import matched
from xsupcp.record import Record


def impute(record: Record, data: Data, covariates: Covariates, fill_unobserved: bool) -> Data:
    """The work of ``model.impute``."""
    record, da = matched(record, data)
    parameters = with_unobserved(record, fill_unobserved)
    inputs, scores = scores_of(record, da, covariates)
    expected = array_of(scores, parameters, inputs.layout, inputs.whole_chunks)
    values = on_grid_of(inputs.da, expected, inputs.layout).data
    filled = inputs.like_data(fill(inputs.da.data, values))
    return like(data, filled, made_by=(fill, da.data, values))
