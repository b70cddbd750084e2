"""Keep a notebook from showing a figure twice."""

from __future__ import annotations

import sys

from xsupcp.plot import mpl


def show_once(figure: mpl.Figure) -> None:
    """If the figure is the value of the running cell, keep the backend from showing it again.

    Jupyter shows a cell's value, and then its inline backend shows pyplot's open figures. Until
    the cell ends the figure stays open, so that it can be assigned, edited and saved as usual.
    """
    inline = sys.modules.get("matplotlib_inline.backend_inline")
    shell = inline.get_ipython() if inline else None
    if inline is None or shell is None:
        return
    callbacks = shell.events.callbacks["post_execute"]
    if inline.flush_figures not in callbacks:  # another backend is in use
        return

    def withdraw() -> None:
        shell.events.unregister("post_execute", withdraw)
        if getattr(shell.last_execution_result, "result", None) is not figure:
            return
        if inline.InlineBackend.instance().close_figures:
            mpl.close(figure)
        elif figure in (queue := getattr(inline.show, "_to_draw", [])):
            queue.remove(figure)  # the user keeps figures open from cell to cell

    callbacks.insert(0, withdraw)  # `register` would put it after the backend's own
