"""A layout for pictures beside curves. It needs matplotlib, so import it where it is used."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine


class MixedLayout(ConstrainedLayoutEngine):
    """Makes room for labels as if each picture filled its cell.

    Matplotlib counts the space around a picture of fixed shape as room for its labels. It then
    enlarges the picture into that space, and pushes the labels off the page.
    """

    def execute(self, fig: Figure) -> Any:
        aspects = {ax: ax.get_aspect() for ax in fig.axes}
        try:
            for ax in aspects:
                ax.set_aspect("auto")
            return super().execute(fig)
        finally:
            for ax, aspect in aspects.items():
                ax.set_aspect(aspect)
