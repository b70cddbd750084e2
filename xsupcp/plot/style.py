"""The look that all plots share."""

from __future__ import annotations

import colorsys
import math
from collections.abc import Sequence
from typing import Any

from xsupcp.plot import mpl

TICK_SIZE, LABEL_SIZE, TITLE_SIZE = 8, 9, 10  # points
LABELS = 0.65  # inches beside and below a panel, for its ticks and titles
MOST_OVERLAID = 6  # more curves than this in one panel cannot be followed
INK = "#333333"  # data that belongs to no component
GREY = "#666666"  # residuals, and unnamed features
GUIDE = "#b0b0b0"  # reference lines
MISSING = "#cfcfcf"  # missing cells
ALERT = "#c1121f"  # outliers and failures
SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"

# Okabe and Ito's colours, which colour-blind readers can tell apart, less their pale yellow.
_OKABE_ITO = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_PALETTE = (*_OKABE_ITO, "#7a4a21", "#808080")
_MOST_DRAWN = 5000  # more points are rasterized, to keep a PDF small
_GOLDEN_TURN = 0.381966  # the golden angle in turns, which spreads any number of hues evenly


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


def plain_texts(labels: Sequence[str], longest: int) -> list[str]:
    """As `plain_text`, but labels that differ only in their middles lose their starts."""
    texts = [plain_text(label, longest) for label in labels]
    alike: dict[str, list[int]] = {}
    for i, text in enumerate(texts):
        alike.setdefault(text, []).append(i)
    for group in alike.values():
        letters = zip(*(labels[i] for i in group), strict=False)
        start = next((k for k, same in enumerate(letters) if len(set(same)) > 1), 0) - 4
        if start > 0:
            for i in group:
                texts[i] = plain_text(f"…{labels[i][start:]}", longest)
    return texts


def tidy(ax: mpl.Axes) -> None:
    """Give a panel small fonts, and no top or right border."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=TICK_SIZE)
    for axis in (ax.xaxis, ax.yaxis):
        axis.label.set_fontsize(LABEL_SIZE)
        axis.get_offset_text().set_fontsize(TICK_SIZE)


def zero_line(ax: mpl.Axes) -> None:
    ax.axhline(0, color=GUIDE, linewidth=0.6, zorder=0)


def points(count: int) -> dict[str, Any]:
    """Options for a scatter plot of this many points, which get smaller as the panel fills."""
    size = min(max(340 / math.sqrt(count), 1), 36)
    return {"s": size, "linewidths": 0, "rasterized": count > _MOST_DRAWN}


def grid_shape(n: int, aspect: float) -> tuple[int, int]:
    """Rows and columns for n cells of this height over width: one row, or a roughly square page."""
    rows = math.ceil(n / max(5, math.ceil(math.sqrt(n * aspect))))
    return rows, math.ceil(n / rows)


def panel_shape(n: int) -> tuple[int, int]:
    """Rows and columns for n wide panels: up to three in a row, or else a square."""
    columns = n if n <= 3 else math.ceil(math.sqrt(n))
    return math.ceil(n / columns), columns


def component_title(ax: mpl.Axes, component: int, text: str | None = None) -> None:
    text = f"Component {component}" if text is None else text
    ax.set_title(text, color=component_color(component), size=TITLE_SIZE, weight="bold")


def stack_titles(
    stack: Sequence[mpl.Axes], component: int, captions: Sequence[str], heading: str | None = None
) -> None:
    """Caption a component's panels, with its heading above the first."""
    titles = [plain_text(caption, 28) for caption in captions] or [""]
    titles[0] = f"{heading or f'Component {component}'}\n{titles[0]}".strip()
    for ax, title in zip(stack, titles, strict=False):
        component_title(ax, component, title)
