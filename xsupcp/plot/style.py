"""The look that all plots share."""

from __future__ import annotations

import colorsys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

TICK_SIZE, LABEL_SIZE, TITLE_SIZE = 8, 9, 10  # points
INK, GUIDE = "#333333", "#b0b0b0"
SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"

# Okabe and Ito's colours, which colour-blind readers can tell apart, less their pale yellow.
_OKABE_ITO = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_PALETTE = (*_OKABE_ITO, "#7a4a21", "#808080")
_GOLDEN_TURN = 0.381966


def new_figure(width: float, height: float) -> Figure:
    """An empty figure, sized in inches, that pyplot and notebooks can show."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which comes with the 'plot' extra. "
            'In the folder of xsupcp, run: pip install ".[plot]"'
        ) from error
    return pyplot.figure(figsize=(width, height), layout="constrained")


def component_color(component: int) -> str:
    """The colour of a component in every plot, whichever others are drawn with it."""
    if component <= len(_PALETTE):
        return _PALETTE[component - 1]
    hue, value = component * _GOLDEN_TURN % 1, (0.5, 0.65, 0.8)[component % 3]
    return "#" + "".join(f"{round(255 * c):02x}" for c in colorsys.hsv_to_rgb(hue, 0.8, value))


def plain_text(label: object, longest: int = 60) -> str:
    """A label that matplotlib prints as it is, less its middle if it is too long."""
    text = " ".join(str(label).split())
    if len(text) > longest:
        half = (longest - 1) // 2
        text = f"{text[:half]}…{text[-half:]}"
    return text.replace("$", r"\$")


def tidy(ax: Axes) -> None:
    """Give a panel small type and an open frame."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=TICK_SIZE)
    for axis in (ax.xaxis, ax.yaxis):
        axis.label.set_fontsize(LABEL_SIZE)
        axis.get_offset_text().set_fontsize(TICK_SIZE)


def zero_line(ax: Axes) -> None:
    ax.axhline(0, color=GUIDE, linewidth=0.6, zorder=0)
