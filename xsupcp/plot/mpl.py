"""Matplotlib's names, imported on first use, since it is optional and slow to import."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
    from matplotlib.figure import Figure as Figure

_NAMES = {
    "artist": ["Artist"],
    "axes": ["Axes"],
    "axis": ["Axis"],
    "cm": ["ScalarMappable"],
    "colorbar": ["Colorbar"],
    "colors": ["Normalize", "to_rgba_array"],
    "dates": ["AutoDateLocator", "ConciseDateFormatter", "date2num"],
    "figure": ["Figure"],
    "legend": ["Legend"],
    "lines": ["Line2D"],
    "patches": ["Patch"],
    "pyplot": ["close", "figure"],
    "ticker": ["FixedLocator", "MaxNLocator", "ScalarFormatter"],
    "transforms": ["Affine2D", "Bbox", "ScaledTranslation", "blended_transform_factory"],
}


def __getattr__(name: str) -> Any:
    module = next((module for module, names in _NAMES.items() if name in names), None)
    if module is None:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        import_module("matplotlib")
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which comes with the 'plot' extra. "
            'In the folder of xsupcp, run: pip install ".[plot]"'
        ) from error
    return getattr(import_module(f"matplotlib.{module}"), name)
