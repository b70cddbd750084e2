"""Where a plot draws: in a figure of its own, or in the caller's Axes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import numpy as np

from xsupcp.plot import mpl, style
from xsupcp.plot.notebook import show_once
from xsupcp.plot.scales import axis_title

Panels: TypeAlias = "mpl.Axes | Iterable[mpl.Axes] | None"

_KEYS_IN_COLUMN = 8  # of a legend inside a panel, so that it fits the panel's height


def given_axes(ax: Panels, *counts: int, one: str = "") -> list[mpl.Axes]:
    """The caller's Axes row by row, or none. Their number must be one of `counts`.

    `one` says how to ask for a single panel, for the error message.
    """
    if ax is None:
        return []
    axes = list(np.array(list(ax) if isinstance(ax, Iterable) else [ax], dtype=object).flat)
    for each in axes:
        if not isinstance(each, mpl.Axes):
            raise TypeError(
                f"ax must be a matplotlib Axes or a sequence of them, not {type(each).__name__}. "
                "Make them with pyplot.subplots()."
            )
    if len(axes) not in counts:
        needed = " or ".join(map(str, sorted(set(counts))))
        way_out = f", or {one} for one panel" if one and 1 not in counts else ", or leave ax out"
        raise ValueError(
            f"ax has {len(axes)} Axes, but this plot has {needed} panel{'s' * (needed != '1')}. "
            f"Pass that many{way_out}."
        )
    if len(set(axes)) < len(axes) or len({each.get_figure(root=True) for each in axes}) > 1:
        raise ValueError("ax must hold different Axes of one figure. Give one for each panel.")
    return axes


@dataclass(frozen=True, eq=False)
class Canvas:
    """A plot's panels. Shared titles and legends go on the figure only if we made it."""

    figure: mpl.Figure
    axes: list[mpl.Axes]
    is_own: bool  # false if the caller gave the Axes

    @classmethod
    def of(
        cls,
        given: Sequence[mpl.Axes],
        size: tuple[float, float],
        shape: tuple[int, int] = (1, 1),
        cells: Iterable[int] | None = None,
        *,
        compressed: bool = False,
        share: str = "",
        **spacing: Any,
    ) -> Canvas:
        """The given Axes, or else a figure of this size with panels in these cells of a grid."""
        if given:
            return cls(cast("mpl.Figure", given[0].get_figure(root=True)), list(given), False)
        # With only panels of a fixed aspect, the usual layout cuts off their labels.
        layout = "compressed" if compressed else "constrained"
        figure = mpl.figure(figsize=size, layout=layout)
        show_once(figure)
        grid = figure.add_gridspec(*shape, **spacing)
        axes: list[mpl.Axes] = []
        for cell in range(math.prod(shape)) if cells is None else cells:
            shared = {f"share{axis}": axes[0] for axis in share if axes}
            axes.append(figure.add_subplot(grid[cell], **shared))
        return cls(figure, axes, True)

    def width(self, ax: mpl.Axes, planned: float) -> float:
        """A panel's width in inches: as planned, or as measured on the caller's Axes."""
        return planned if self.is_own else ax.bbox.width / self.figure.dpi

    def height(self, ax: mpl.Axes, planned: float) -> float:
        return planned if self.is_own else ax.bbox.height / self.figure.dpi

    def room(self, ax: mpl.Axes, width: float, height: float) -> tuple[float, float]:
        return self.width(ax, width), self.height(ax, height)

    def rows(self, length: int) -> list[list[mpl.Axes]]:
        """The panels in runs of this length."""
        return [self.axes[i : i + length] for i in range(0, len(self.axes), length)]

    def title(self, text: str, **look: Any) -> None:
        """Title the figure, or in the caller's Axes add a line to the first panel's title."""
        if self.is_own:
            self.figure.suptitle(text, fontsize=style.TITLE_SIZE, **look)
        else:
            lines = dict.fromkeys([text, *self.axes[0].get_title().splitlines()])
            self.axes[0].set_title("\n".join(lines), fontsize=style.TITLE_SIZE, **look)

    def label(self, axis: str, text: str, units: str = "") -> None:
        """Title the "x" or "y" axis of all the panels."""
        k = "xy".index(axis)
        if self.is_own:
            title = axis_title(text, units, self.figure.get_size_inches()[k] - 1)
            (self.figure.supxlabel, self.figure.supylabel)[k](title, fontsize=style.LABEL_SIZE)
            return
        for ax in self.axes:
            title = axis_title(text, units, ax.bbox.size[k] / self.figure.dpi)
            (ax.set_xlabel, ax.set_ylabel)[k](title, fontsize=style.LABEL_SIZE)

    def legend(
        self, keys: Sequence[mpl.Artist], panel: int = 0, over_bars: bool = False, **options: Any
    ) -> mpl.Legend:
        """In a row above the figure, unless `options` say otherwise, or else inside a panel."""
        look: dict[str, Any] = {"handles": keys, "handlelength": 1.6}
        if self.is_own:
            look |= {"loc": "outside upper center", "ncols": len(keys), "frameon": False}
            return self.figure.legend(**look | {"fontsize": style.LABEL_SIZE} | options)
        ax = self.axes[panel]
        if over_bars:  # Bars leave no corner free, so make room above them.
            low, high = ax.get_ylim()
            ax.set_ylim(low, high + 0.09 * (min(len(keys), _KEYS_IN_COLUMN) + 1) * (high - low))
        # Keep the frame here, or the keys could be mistaken for data.
        look |= options | {"loc": "best", "ncols": math.ceil(len(keys) / _KEYS_IN_COLUMN)}
        return ax.legend(**look | {"fontsize": style.TICK_SIZE, "labelspacing": 0.25})

    def color_bar(
        self, colors: mpl.ScalarMappable, row: Sequence[mpl.Axes], label: str, **options: Any
    ) -> mpl.Colorbar:
        """A colour bar to the right of a row of panels. The label is already plain text."""
        # The caller's Axes need not be a row, and making room beside them all would move them.
        beside = list(row) if self.is_own else row[-1]
        pad = 0.05 / len(row) if self.is_own else 0.04
        bar = row[-1].figure.colorbar(colors, ax=beside, aspect=14, pad=pad, **options)
        return _labelled(bar, label)


def own_color_bar(
    colors: mpl.ScalarMappable, ax: mpl.Axes, label: str, **options: Any
) -> mpl.Colorbar:
    """A colour bar for one panel, which keeps that panel's height whatever its shape."""
    # Across, it is placed in inches from the panel's right edge.
    inches = ax.figure.dpi_scale_trans + mpl.ScaledTranslation(1, 0, ax.transAxes)
    place = mpl.blended_transform_factory(inches, ax.transAxes)
    cax = ax.inset_axes((0.07, 0, 0.09, 1), transform=place)
    return _labelled(ax.figure.colorbar(colors, cax=cax, **options), label)


def _labelled(bar: mpl.Colorbar, label: str) -> mpl.Colorbar:
    bar.set_label(label, fontsize=style.LABEL_SIZE)
    bar.ax.tick_params(labelsize=style.TICK_SIZE)
    bar.ax.yaxis.get_offset_text().set(fontsize=style.TICK_SIZE, horizontalalignment="left")
    return bar
