"""A fitted model's components, as fluorescence spectra."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xsupcp.alerts import InputWarning, listing, warn
from xsupcp.core.results import Array
from xsupcp.diagnostics.congruence import Factorization
from xsupcp.eem import history
from xsupcp.eem.scatter import band_mask, half_widths
from xsupcp.eem.wavelengths import AXES, ascending

# A component is scatter if more than this share of its sum of squares lies in bands of these
# half-widths. With Raman's bands the limit is higher, as they can cross a fluorophore's peak.
SCATTER_LIMITS = {(15, 0): 0.4, (15, 10): 0.75}
# A peak goes on as long as its loading stays above this share, which allows for noise.
SAME_PEAK = 0.8
# A peak that was cut out is trusted up to this many times the highest cell that was measured.
MOST_UNSEEN = 2


class Spectra(NamedTuple):
    """Loadings, (wavelength, component), scaled to a maximum of 1, and each component's peak."""

    loadings: dict[str, xr.DataArray]
    labels: Array  # of the components
    heights: xr.DataArray  # for a score of 1
    peaks: dict[str, Array]  # the wavelength along each axis

    @classmethod
    def of(cls, model: Any) -> "Spectra":
        """A model's spectra, with a warning about any that cannot be fluorescence."""
        if not isinstance(model, Factorization):
            raise TypeError(f"model must be a fitted model, not a {type(model).__name__}.")
        if set(loadings := model.loadings) != set(AXES):
            raise ValueError(
                f"model has the modes {listing(loadings)}, and needs 'emission' and 'excitation'."
            )
        if not loadings["emission"].shape[-1]:
            raise ValueError("model has rank 0, so it has no spectra.")
        scaled, tops = {}, []
        for axis in AXES:
            loading = ascending(loadings[axis], axis, "model")
            top = loading.isel({axis: abs(loading).argmax(axis)}, drop=True).reset_coords(drop=True)
            scaled[axis] = loading / top.where(top != 0, 1)
            tops.append(top)
        labels = top[top.dims[0]].values
        shares, peaks = _measured_peaks(model, scaled, labels)
        _warn_if_odd(scaled, labels)
        return cls(scaled, labels, tops[0] * tops[1] * shares, peaks)


def _warn_if_odd(scaled: dict[str, xr.DataArray], labels: Array) -> None:
    emission, excitation = (scaled[axis][axis].values.astype(float) for axis in AXES)
    a, b = (np.nan_to_num(scaled[axis].values) ** 2 for axis in AXES)

    def share(cells: Array) -> Array:
        return np.einsum("ir,ij,jr->r", a, cells, b) / (a.sum(0) * b.sum(0) + 1e-300)

    is_scatter = np.zeros(len(labels), dtype=bool)
    for widths, most in SCATTER_LIMITS.items():
        is_scatter |= share(band_mask(emission, excitation, half_widths(*widths))) > most
    is_reversed = (share(emission[:, None] < excitation) > 0.5) & ~is_scatter
    if is_scatter.any():
        warn(
            f"Component {listing(labels[is_scatter])} lies on the lines of Rayleigh or Raman "
            "scatter, and is no fluorophore. Use remove_scatter, or widen its bands.",
            InputWarning,
        )
    if 2 * is_reversed.sum() > np.sum(~is_scatter):
        warn(
            "The axes look swapped: most components emit at shorter wavelengths than they are "
            "excited at. Read the files with the other rows=, or rename the two dimensions.",
            InputWarning,
        )
    elif is_reversed.any():
        warn(
            f"Component {listing(labels[is_reversed])} emits mostly below its excitation. That is "
            'no fluorophore: use remove_scatter(below="zero").',
            InputWarning,
        )


def _measured_peaks(
    model: Any, scaled: dict[str, xr.DataArray], labels: Array
) -> tuple[Array, dict[str, Array]]:
    """Each component's peak that the data supports: its share of the maximum, and where it is."""
    grids = [scaled[axis][axis].values for axis in AXES]
    is_measured, shares, places, moved = _measured(model, grids), [], [], []
    for label, a, b in zip(labels, *(scaled[axis].values.T for axis in AXES), strict=True):
        surface = np.nan_to_num(np.outer(a, b))
        seen = np.unravel_index(np.argmax(surface * is_measured), surface.shape)
        peak = _summit(a, seen[0]), _summit(b, seen[1])
        i, j = peak if surface[peak] <= MOST_UNSEEN * surface[seen] else seen
        shares.append(surface[i, j])
        places.append((grids[0][i], grids[1][j]))
        if 0 < surface[i, j] < 0.99:
            moved.append(f"{label} at Ex {grids[1][j]:.0f}, Em {grids[0][i]:.0f}")
    if moved:
        warn(
            "Some components' loadings are highest in cells that were not measured. Their peak and "
            f"Fmax are taken where there is data: {'; '.join(moved)}. Consider cutting off the "
            "wavelengths at which few cells were measured.",
            InputWarning,
        )
    return np.array(shares), dict(zip(AXES, np.array(places).T, strict=True))


def _measured(model: Any, grids: list[Array]) -> Array:
    """A mask of the cells that some sample had. For published spectra, that is all of them."""
    if (record := getattr(getattr(model, "_model", model), "_record", None)) is None:
        return np.ones([len(grid) for grid in grids], dtype=bool)
    cells = record.layout.label_cells(1.0 - record.unobserved, "measured")
    for axis, grid in zip(AXES, grids, strict=True):
        cells = ascending(cells, axis, "model").reindex({axis: grid}, method="nearest")
    return np.asarray(cells.transpose(*AXES).values > 0)


def _summit(loading: Array, start: Any) -> int:
    """The top of the peak that `start` lies on."""
    hills = np.cumsum(loading < SAME_PEAK * loading[start])
    return int(np.argmax(np.where(hills == hills[start], np.nan_to_num(loading), -np.inf)))


def fmax(model: Any) -> xr.DataArray:
    """Each component's intensity at its own peak, in each sample, with any `normalize` undone.

    It is the score times the maxima of the two loadings. If those meet where nothing was
    measured, and no measured slope leads there, the highest measured peak is taken instead. An
    `InputWarning` says so, names components that lie on scatter, or says if the axes look swapped.

    Parameters
    ----------
    model : SupCPModel or CPModel
        Fitted with ``nonnegative="all"`` or ``center=False``. Otherwise the scores, and so these,
        are differences from the mean sample, and a warning says so.

    Returns
    -------
    xarray.DataArray
        Along the samples and ``component``, in the data's units and with its samples' coordinates.
    """
    spectra = Spectra.of(model)
    if not hasattr(model, "scores"):
        raise TypeError("model has spectra but no samples, so it has no Fmax. Pass a fitted model.")
    if np.nan_to_num(model.mean.values).any():
        warn(
            "The model is centred, so these are differences from the mean sample and not "
            'intensities. Fit with nonnegative="all" or center=False.',
            InputWarning,
        )
    found = model.scores * spectra.heights
    if history.SIZE in found.coords:
        found = found.drop_vars(history.SIZE) * found[history.SIZE].variable.compute()
    elif history.NORMALIZATION in history.steps(model.mean):
        raise ValueError(
            f"The data was normalized, but has lost its coordinate {history.SIZE!r}, so that "
            "cannot be undone. Keep it on the array that is fitted."
        )
    found.attrs = {"long_name": "Fmax"} | history.units(model.scores, model.mean.attrs)
    return found.rename("fmax")
