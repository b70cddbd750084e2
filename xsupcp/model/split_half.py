"""The fits to two halves of the samples."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from xsupcp import plot
from xsupcp.diagnostics.congruence import congruence
from xsupcp.model.supcp import SupCPModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class SplitHalf:
    """The outcome of ``da.supcp.split_half``.

    Attributes
    ----------
    models : tuple of two SupCPModel
        The fit to each half. Its ``scores`` name its samples.
    """

    models: tuple[SupCPModel, SupCPModel]

    @property
    def congruence(self) -> xr.DataArray:
        """`xsupcp.congruence` of the two models, along ``mode`` and ``component``."""
        return congruence(*self.models)

    def plot(self) -> "Figure":
        """Draw the paired loadings of the halves over each other. Needs the ``plot`` extra."""
        return plot.split_half(self)

    def __repr__(self) -> str:
        table, (first, second) = self.congruence, (len(model.scores) for model in self.models)
        pairs = zip(table["component"].values, table["other_component"].values, strict=True)
        modes = pd.Index(table["mode"].values, name="components")
        frame = pd.DataFrame(table.values.T, [f"{r} and {s}" for r, s in pairs], modes)
        body = frame.to_string(float_format="{:.3f}".format)
        return (
            f"<SplitHalf: rank {self.models[0].rank}, {first} and {second} samples, "
            f"lowest congruence {float(table.min()):.3f}>\n{body}"
        )
