"""Figures of EEMs and of their components. They need the ``plot`` extra."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xsupcp.eem.components import Spectra
from xsupcp.eem.scatter import RAMAN_WIDTHS, RAYLEIGH_WIDTHS, Widths, half_widths, is_clear, lines
from xsupcp.eem.wavelengths import AXES, checked
from xsupcp.plot import style
from xsupcp.plot.canvas import Canvas, Panels, given_axes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# More panels than this would be too small to inspect.
MOST_PANELS = 20
# A second peak is named if it rises above the dips beside it by 10% of the highest.
PROMINENT = 0.1
# The bands' edges: a red that shows on every colour of the map, and on missing cells.
EDGE_COLOR = "#ff5a5a"
DASHES = {"excitation": "--", "emission": "-"}


def plot_samples(
    da: xr.DataArray,
    *,
    rayleigh: Widths = RAYLEIGH_WIDTHS,
    raman: Widths = RAMAN_WIDTHS,
    ax: Panels = None,
) -> Figure:
    """Draw a grid of EEMs, with the edges of the scatter bands.

    Each panel's colours span its own values outside the bands. Missing cells are grey.

    Parameters
    ----------
    da : xarray.DataArray
        Of more than 20 samples, 20 that are evenly spread are drawn, and the title says so. Only
        those are read.
    rayleigh, raman : float or pair
        As for `remove_scatter`.
    ax : matplotlib.axes.Axes or array of them, optional
        Where to draw: one for each sample that is drawn.

    Returns
    -------
    matplotlib.figure.Figure
    """
    da, widths = checked(da), half_widths(rayleigh, raman)
    if len(others := [dim for dim in da.dims if dim not in AXES]) > 1 or not da.size:
        raise ValueError(
            f"da needs samples along one dimension, but has {dict(da.sizes)}. Select some."
        )
    dim = others[0] if others else "sample"
    da = da if others else da.expand_dims(dim)
    count = da.sizes[dim]
    chosen = np.unique(np.linspace(0, count - 1, MOST_PANELS).round().astype(int))
    names, da = da[dim].values[chosen], da.isel({dim: chosen}).transpose(dim, *AXES)
    emission, excitation = (da[axis].values.astype(float) for axis in AXES)
    clear = is_clear(emission, excitation, widths)

    given = given_axes(ax, len(chosen), one=f"da.isel({dim}=0)")
    canvas = _panels(given, len(chosen), 2.7, 2.2, "excitation (nm)", "emission (nm)")
    for panel, name, values in zip(canvas.axes, names, da.values, strict=True):
        seen = values[clear & np.isfinite(values)]
        top = np.quantile(seen, 0.995) if seen.size else 0
        options: dict[str, Any] = {"vmin": 0, "vmax": top if top > 0 else 1, "rasterized": True}
        mesh = panel.pcolormesh(excitation, emission, values, cmap=style.SEQUENTIAL, **options)
        panel.set(facecolor=style.MISSING, xlim=panel.get_xlim(), ylim=panel.get_ylim())
        for line, width, dashes in zip(lines(excitation), widths, "--::", strict=True):
            if width.any():
                edges = line[:, None] + width * [-1, 1]
                panel.plot(excitation, edges, dashes, color=EDGE_COLOR, linewidth=1)
        panel.set_title(style.plain_text(name, 28), size=style.LABEL_SIZE)
        canvas.color_bar(mesh, [panel], style.plain_text(da.attrs.get("units", ""), 20))
    some = f"{len(chosen)} of {count:,} samples. " if len(chosen) < count else ""
    canvas.title(f"{some}Bands: Rayleigh solid, Raman dotted")
    return canvas.figure


def plot_components(model: Any, *, ax: Panels = None) -> Figure:
    """Draw each component's excitation and emission in one panel, with its peaks in the title.

    An `InputWarning` names components that lie on scatter, or says if the axes look swapped.

    Parameters
    ----------
    model : SupCPModel, CPModel or Published
    ax : matplotlib.axes.Axes or array of them, optional
        Where to draw: one for each component.

    Returns
    -------
    matplotlib.figure.Figure
    """
    spectra = Spectra.of(model)
    labels = spectra.labels.tolist()
    given = given_axes(ax, len(labels))
    canvas = _panels(given, len(labels), 3.0, 2.1, "wavelength (nm)", "loading, over its maximum")
    for k, (panel, label) in enumerate(zip(canvas.axes, labels, strict=True)):
        peaks = []
        for axis, dashes in DASHES.items():
            spectrum, color = spectra.loadings[axis][:, k], style.component_color(label)
            panel.plot(spectrum[axis], spectrum, dashes, color=color, label=axis)
            peaks.append(_peaks(spectrum.dropna(axis), spectra.peaks[axis][k]))
        style.zero_line(panel)
        style.component_title(panel, label, "{}: Ex {}, Em {}".format(label, *peaks))
    first = canvas.axes[0]
    canvas.legend([first.plot([], DASHES[axis], color=style.INK, label=axis)[0] for axis in DASHES])
    return canvas.figure


def _panels(given: list[Any], count: int, width: float, height: float, x: str, y: str) -> Canvas:
    n_columns = min(count, int(np.ceil(np.sqrt(count) + 0.2)))
    n_rows = -(-count // n_columns)
    size = width * n_columns + 0.5, height * n_rows + 0.6
    canvas = Canvas.of(given, size, (n_rows, n_columns), range(count), share="xy")
    for panel in canvas.axes:
        style.tidy(panel)
    canvas.label("x", x)
    canvas.label("y", y)
    return canvas


def _peaks(spectrum: xr.DataArray, main: float) -> str:
    """The main peak, then the next in brackets. One at an end of the scan is marked ≤ or ≥."""
    from scipy.signal import find_peaks

    values, grid = spectrum.values, spectrum[spectrum.dims[0]].values
    highest = np.abs(grid - main).argmin()
    peaks = find_peaks(values, prominence=PROMINENT)[0]
    others = [k for k in peaks if k != highest and values[k] <= values[highest]]
    found = [highest, *sorted(others, key=lambda k: -values[k])[:1]]
    names = [f"{'≤' * (k == 0)}{'≥' * (k == len(grid) - 1)}{grid[k]:.0f}" for k in map(int, found)]
    return names[0] + "".join(f" ({name})" for name in names[1:])
