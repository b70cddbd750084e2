"""The coefficients with their intervals: a row for each covariate, a panel for each component."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr

from xsupcp.core.results import Array
from xsupcp.plot import mpl, style
from xsupcp.plot.canvas import Canvas, Panels, given_axes
from xsupcp.plot.scales import axis_title
from xsupcp.record import Record

_PANEL = 2.2  # inches across a panel
_ROW = 0.16  # inches for a covariate
_LEAST_ROW = 0.12  # inches that a name needs; in less, some rows go unnamed
_LETTER = 0.075  # inches across a letter of a name
_MOST_ROWS = 120  # named rows, which bounds the figure's height
_MOST_ACROSS = 60  # the same for its width


@dataclass(frozen=True)
class Coefficients:
    """The coefficients as they are drawn."""

    names: list[str]
    table: Array  # (estimate, lower and upper; covariates; components)
    caption: str

    @classmethod
    def of(cls, summary: xr.Dataset, record: Record, standardize: bool | None) -> Coefficients:
        names, steps = _rows(record, standardize)
        table = np.stack([summary[name].values for name in ("estimate", "lower", "upper")])
        parts = [
            "change in score, with 95% interval (hollow if it holds 0)",
            *(["a cross has no valid interval"] if np.isnan(table).any() else []),
            *(f"{name} relative to {level}" for name, level in record.coding.references.items()),
        ]
        return cls(names, table * steps[:, np.newaxis], "; ".join(parts))

    @property
    def height(self) -> float:
        return max(_ROW * min(len(self.names), _MOST_ROWS), 1.3)

    @property
    def length(self) -> float:
        """The inches across a panel that has the covariates side by side."""
        return _LEAST_ROW * min(len(self.names), _MOST_ACROSS) + 0.1

    @property
    def names_width(self) -> float:
        return _LETTER * max(map(len, self.names))

    def draw(self, ax: mpl.Axes, component: int, inches: float, with_names: bool = True) -> None:
        """Draw one component in a panel of about this height."""
        _draw_intervals(ax, self.table[..., component - 1], style.component_color(component))
        step = math.ceil(len(self.names) / np.clip(inches / _LEAST_ROW, 1, _MOST_ROWS))
        rows = range(0, len(self.names) * with_names, step)
        ax.set_yticks(rows, [self.names[row] for row in rows])

    def draw_across(self, ax: mpl.Axes, component: int, inches: float, with_names: bool) -> None:
        """The same with the covariates side by side, in a panel of about this width."""
        _draw_intervals(ax, self.table[..., component - 1], style.component_color(component), "y")
        step = math.ceil(len(self.names) / (inches / _LEAST_ROW))
        places = range(0, len(self.names) * with_names, step)
        ax.set_xticks(places, [self.names[place] for place in places], rotation=90)
        ax.set_ylabel("change in score")


def draw(coefficients: Coefficients, components: Sequence[int], ax: Panels) -> mpl.Figure:
    height = coefficients.height + 0.75
    rows, columns = style.grid_shape(len(components), height / _PANEL)
    width = max(columns * _PANEL, 3) + coefficients.names_width + 0.3
    note = axis_title(coefficients.caption, "", width - 1)
    size = width, rows * height + 0.3 + 0.15 * note.count("\n")
    given = given_axes(ax, len(components), one=f"components={components[0]}")
    canvas = Canvas.of(given, size, (rows, columns), range(len(components)), wspace=0.25 / _PANEL)
    for i, (panel, component) in enumerate(zip(canvas.axes, components, strict=True)):
        with_names = bool(given) or i % columns == 0
        coefficients.draw(panel, component, canvas.height(panel, coefficients.height), with_names)
        style.component_title(panel, component)
    canvas.label("x", coefficients.caption)
    return canvas.figure


def _draw_intervals(ax: mpl.Axes, table: Array, color: str, along: Literal["x", "y"] = "x") -> None:
    """The values run `along` one axis, and the covariates along the other."""
    estimate, lower, upper = table
    places, is_list = np.arange(len(estimate)), along == "x"
    (ax.hlines if is_list else ax.vlines)(places, lower, upper, color=color, linewidth=1.4)
    known = ~np.isnan(lower)
    x, y = (estimate, places) if is_list else (places, estimate)
    fill = np.where((lower > 0) | (upper < 0), color, "#ffffff")[known].tolist()
    ax.scatter(x[known], y[known], s=22, c=fill or None, edgecolors=color, zorder=3)
    if not known.all():
        ax.scatter(x[~known], y[~known], s=22, color=color, marker="x", zorder=3)
    low, high = np.nanmin(np.append(table, 0)), np.nanmax(np.append(table, 0))
    margin = 0.07 * (high - low) or 1
    limits = low - margin, high + margin
    stripes: dict[str, Any] = {"color": "#f3f3f3", "zorder": 0, "visible": len(places) > 2}
    if is_list:
        ax.barh(places[::2], 1, 1, transform=ax.get_yaxis_transform(), **stripes)
        ax.set(xlim=limits, ylim=(len(places) - 0.5, -0.5))
    else:
        ax.bar(places[::2], 1, 1, transform=ax.get_xaxis_transform(), **stripes)
        ax.set(ylim=limits, xlim=(-0.5, len(places) - 0.5))
    (ax.axvline if is_list else ax.axhline)(0, color=style.GUIDE, linewidth=0.8, zorder=1)
    ax.locator_params(axis=along, nbins=3, steps=[1, 2, 2.5, 5, 10])
    ax.ticklabel_format(axis=along, scilimits=(-2, 5), useMathText=True)
    style.tidy(ax)
    ax.spines["left" if is_list else "bottom"].set_visible(False)
    ax.tick_params(axis="y" if is_list else "x", length=0)


def _rows(record: Record, standardize: bool | None) -> tuple[list[str], Array]:
    """Each design column's name, and the step in it whose effect is drawn."""
    design, coding, coords = record.observed_design, record.coding, record.layout.coords
    is_number = ~((design == 0) | (design == 1)).all(axis=0) & (np.ptp(design, axis=0) > 0)
    if standardize is None:
        standardize = bool(is_number.sum() > 1)
    names = []
    for name, number in zip(coding.names, is_number, strict=True):
        attrs = coords[name].attrs if coding.from_coords and name in coords.variables else {}
        per = "SD" if standardize else attrs.get("units")
        title = style.plain_text(attrs.get("long_name", name), 48)
        names.append(f"{title} (per {style.plain_text(per, 16)})" if number and per else title)
    return names, np.where(is_number & standardize, design.std(axis=0, ddof=1), 1)
