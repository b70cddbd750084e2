"""The fits to two halves of the samples."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
import xarray as xr

from xsupcp import plot
from xsupcp.diagnostics.congruence import congruence
from xsupcp.model.pickling import Picklable
from xsupcp.model.supcp import SupCPModel
from xsupcp.plot.arguments import Components, Modes
from xsupcp.plot.canvas import Panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class SplitHalf(Picklable):
    """The outcome of ``da.supcp.split_half``.

    Attributes
    ----------
    models : tuple of two SupCPModel
        The fit to each half, of the first split. Its ``scores`` name its samples.
    """

    models: tuple[SupCPModel, SupCPModel]
    _others: tuple[tuple[SupCPModel, SupCPModel], ...] = ()

    @property
    def splits(self) -> tuple[tuple[SupCPModel, SupCPModel], ...]:
        """The pair of models of each split."""
        return (self.models, *self._others)

    @property
    def congruence(self) -> xr.DataArray:
        """`xsupcp.congruence` of the two halves, along ``mode`` and ``component``.

        Several splits add ``split``. Their components are matched to those of ``models[0]``.
        """
        tables = [congruence(*self.models)]
        for pair in self._others:
            order = congruence(self.models[0], pair[0])["other_component"].values
            table = congruence(*pair).sel(component=order)
            tables.append(table.assign_coords(component=tables[0]["component"].values))
        if not self._others:
            return tables[0]
        splits = pd.RangeIndex(1, len(tables) + 1, name="split")
        return xr.concat(tables, splits, coords=["other_component"], compat="equals", join="exact")

    def plot(
        self, modes: Modes = None, *, components: Components = None, ax: Panels = None
    ) -> "Figure":
        """Draw the first split's paired loadings over each other. Needs the ``plot`` extra.

        Parameters
        ----------
        modes, components, ax : optional
            As for ``xsupcp.plot.split_half``. One mode and one component make one panel.
        """
        return plot.split_half(self, modes, components=components, ax=ax)

    def _to_state(self) -> dict[str, Any]:
        return {"splits": self.splits}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(state["splits"][0], state["splits"][1:])

    def __repr__(self) -> str:
        table, (first, second) = self.congruence, (len(model.scores) for model in self.models)
        if self._others:
            title = f"{len(self.splits)} splits, median of their lowest congruence"
            lowest, table = table.min(["mode", "component"]).median(), table.median("split")
            rows = list(map(str, table["component"].values))
        else:
            title, lowest = f"{first} and {second} samples, lowest congruence", table.min()
            pairs = zip(table["component"].values, table["other_component"].values, strict=True)
            rows = [f"{r} and {s}" for r, s in pairs]
        frame = pd.DataFrame(
            table.values.T, rows, pd.Index(table["mode"].values, name="components")
        )
        body = frame.to_string(float_format="{:.3f}".format)
        return f"<SplitHalf: rank {self.models[0].rank}, {title} {float(lowest):.3f}>\n{body}"
