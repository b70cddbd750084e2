"""The plots that every kind of model has, and the checks of their arguments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
import xarray as xr

from xsupcp.core.algebra.penalties.kinds import PENALTIES
from xsupcp.covariates.tables import Covariates
from xsupcp.diagnostics.noise_scale import variable_noise
from xsupcp.labels.variables import VARIABLE, Data
from xsupcp.new_data import matched
from xsupcp.plot import convergence, misfit, overview, sample, score_maps, scores
from xsupcp.plot import loadings as loading_figures
from xsupcp.plot.arguments import (
    Components,
    Modes,
    check_switch,
    check_top,
    choose_components,
    choose_modes,
)
from xsupcp.plot.canvas import Panels, given_axes
from xsupcp.plot.coefficients import Effects
from xsupcp.plot.covariates import default_color, sample_variable
from xsupcp.plot.map_orientation import north_up
from xsupcp.plot.maps import Maps
from xsupcp.plot.noise_units import NOISE_UNITS, shown_loadings, standardized
from xsupcp.plot.pictures import Picture, eem_axes, merged, picture_axes, product
from xsupcp.plot.profiles import Profiles
from xsupcp.plot.protocols import BootstrapLike, ModelLike, coords_of
from xsupcp.plot.scales import quantity
from xsupcp.plot.top_features import check_top_applies
from xsupcp.plot.unobserved import mask_unobserved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Kind = Literal["auto", "profile", "image", "contour"]


@dataclass(frozen=True, repr=False)
class BasePlots:
    """What `Plots` and `CPPlots` share."""

    _model: ModelLike
    _intervals: BootstrapLike | None = None

    def __repr__(self) -> str:
        return "<plots of a model: call one, such as model.plot.loadings()>"

    def overview(
        self,
        *,
        components: Components = None,
        yincrease: bool | None = None,
        top: int | None = None,
        ax: Panels = None,
    ) -> Figure:
        """Draw a row for each component: its loadings, and any covariates' effects on its scores.

        Merged modes and two modes that span a picture are drawn as in `loadings`, with the pixels
        that no sample had in grey. Emission and excitation get contours beside their curves. Other
        modes are curves or bars. If the samples are pixels, a map of the scores comes first. The
        effects are those of `coefficients`. A bootstrap's intervals go on all but the pictures.

        Parameters
        ----------
        components : int or iterable of int, optional
            As for `loadings`.
        yincrease : bool, optional
            As for `loadings`.
        top : int, optional
            As for `loadings`.
        ax : array of matplotlib.axes.Axes, optional
            Where to draw: a row for each component. If no mode is merged, a column for each mode
            and one for any effects gives curves and bars alone.
        """
        model, record, loadings = self._model, self._model._record, shown_loadings(self._model)
        labels = choose_components(components, model.rank)
        check_switch("yincrease", yincrease)
        top = check_top(top)
        modes = [
            _profiles(model, mode, array, self._intervals, top)
            for mode, array in loadings.items()
            if array.ndim == 2
        ]
        groups = [merged(array, labels, True) for array in loadings.values() if array.ndim > 2]
        by_scale = {mode.scale: mode for mode in modes}
        for find in (picture_axes, eem_axes):
            if axes := find(list(by_scale)):
                pair = [product(by_scale[axes[0]], by_scale[axes[1]], labels)]
                # Land has no temperature of the sea, but a fluorophore goes on under the scatter.
                is_spatial = find is picture_axes
                groups.append(mask_unobserved(pair, record, ()) if is_spatial else pair)
        maps, scales = [], list(by_scale)
        for group in groups:
            group = [picture.colored(modes).top_only(loadings.values(), top) for picture in group]
            group = north_up(group, coords_of(model), yincrease)
            maps.append(Maps(group, group[0].is_eem, yincrease))
            scales += [group[0].vertical, group[0].horizontal]
        check_top_applies(top, scales, (mode.top for mode in modes))
        pixels = self._score_maps(labels, yincrease)
        if yincrease is not None and not (maps or pixels):
            raise ValueError("yincrease applies to maps, and this overview has none. Leave it out.")
        effects = self._overview_effects()
        return overview.draw(modes, maps, pixels, effects, labels, record.replication, ax)

    def loadings(
        self,
        modes: Modes = None,
        *,
        components: Components = None,
        kind: Kind = "auto",
        yincrease: bool | None = None,
        fill_unobserved: bool = True,
        intervals: BootstrapLike | None = None,
        top: int | None = None,
        ax: Panels = None,
    ) -> Figure:
        """Draw the loadings: curves over numbers and times, bars over categories, or maps.

        Parameters
        ----------
        modes : str, tuple or sequence of those, optional
            Keys of ``loadings``; all by default. Of two that make a map, the first is vertical.
        components : int or iterable of int, optional
            Their labels, from 1; all by default. Each keeps its colour in every plot.
        kind : {"auto", "profile", "image", "contour"}
            "profile" draws curves and bars: up to six components share a panel for each mode, and
            more get panels of their own. "image" and "contour" draw each component's product of
            two modes' loadings, over its peak, with the loadings below. "auto" is "image" if two
            modes span a picture, and otherwise "profile". A picture's modes are named like y and
            x, row and column or lat and lon, or have ``units="pixel"``; y is vertical.
            A merged mode is always a map, with up to six evenly spaced slices if it has further
            dimensions. Images are in colour if a dimension of length 3 is labelled red, green and
            blue, or is named band, channel, colour or rgb. Grey is then zero, if signs differ.
        yincrease : bool, optional
            Whether a map's vertical axis rises upward. By default north is up on a grid with a
            projection or a latitude, and the grid is turned if that runs across it. An image, in
            pixels, in small units such as µm or in none, has its first row at the top. Categories
            and a depth with ``positive="down"`` run down, and any other axis runs up.
        fill_unobserved : bool
            Whether the map of a product covers the cells that no training sample had. That suits
            scatter bands. False draws them as missing, which suits land in ocean data. With further
            modes, a pixel is missing if it was observed at none of their positions. If no product
            is drawn, False is refused unless all such cells are gaps in the loadings already.
        intervals : Bootstrap, optional
            This model's, to draw as bands about curves and as error bars. A map cannot show them:
            for a merged mode, plot the bootstrap's ``std_error``. A `CPModel` has no bootstrap.
        top : int, optional
            How many features of a categorical mode to draw and name for each component: those with
            the largest absolute loadings. Names take that component's colour, and the other
            features become one strip of dots. By default a mode of over 50 categories (80 down a
            map) gets 10, or as many as have room. The mode's length shows it whole, in its order.
            Over 100 labels 0, 1, 2, ... count as categories if the loadings make no curve. With
            one mode alone, `top` applies whatever its labels.
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw: one for each mode, which the components share, or a row for each map
            and mode with a column for each component. Maps can go without their modes' rows.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> model.plot.loadings().savefig("loadings.png")
        >>> model.plot.loadings(["emission", "excitation"], components=[1, 3], kind="contour")
        >>> model.plot.loadings("gene", components=2, top=20, ax=ax)
        """
        if kind not in get_args(Kind):
            raise ValueError(f"kind must be one of {get_args(Kind)}, not {kind!r}.")
        check_switch("yincrease", yincrease)
        if not isinstance(fill_unobserved, bool | np.bool_):
            raise TypeError(f"fill_unobserved must be True or False, not {fill_unobserved!r}.")
        labels = choose_components(components, self._model.rank)
        loadings = shown_loadings(self._model)
        arrays = {mode: loadings[mode] for mode in choose_modes(modes, loadings)}
        intervals = self._intervals if intervals is None else intervals
        top = check_top(top)
        is_alone = top is not None and len(arrays) == 1
        chosen = [
            _profiles(self._model, mode, a, intervals, top, is_alone)
            for mode, a in arrays.items()
            if a.ndim == 2
        ]
        merged_modes = [array for array in arrays.values() if array.ndim > 2]
        if intervals is not None and not chosen:
            raise ValueError(
                "The map of a merged mode cannot show intervals. Plot the bootstrap's "
                "loadings[mode]['std_error'] beside model.plot.loadings()."
            )
        pictures = _pictures(merged_modes, chosen, labels, kind)
        if not fill_unobserved:
            pictures = mask_unobserved(pictures, self._model._record, loadings.values())
        if yincrease is not None and not pictures:
            raise ValueError("yincrease applies to maps. Leave it out, or pass kind='image'.")
        if kind != "contour":
            pictures = [picture.top_only(arrays.values(), top) for picture in pictures]
        scales = [mode.scale for mode in chosen]
        scales += [
            scale for picture in pictures for scale in (picture.vertical, picture.horizontal)
        ]
        check_top_applies(None if is_alone and chosen else top, scales, (m.top for m in chosen))
        maps = None
        if pictures:
            pictures = north_up(pictures, coords_of(self._model), yincrease)
            maps = Maps(pictures, kind == "contour", yincrease)
        return loading_figures.draw(chosen, labels, maps, ax)

    def scores(
        self,
        color: str | bool = True,
        *,
        components: Components = None,
        x: str | None = None,
        yincrease: bool | None = None,
        ax: Panels = None,
    ) -> Figure:
        """Draw the training samples' scores, one component against another, or as maps.

        Up to three components are shown in every pair, and more as 1 with 2, 3 with 4 and so on.
        A lone component is drawn along the samples.

        If the samples are pixels, as with ``sample_dim=["y", "x"]``, each component gets a map,
        unless `color` or `x` is given. Its colours span all but the largest 0.5% of the scores,
        and pixels without data are grey.

        Parameters
        ----------
        color : str or bool
            A covariate, or any coordinate along the samples. Categories get a legend and numbers
            a colour bar. True takes the first covariate, if there is one, and False none.
        components : int or iterable of int, optional
            As for `loadings`. They are paired in this order.
        x : str, optional
            A covariate or coordinate to draw each component against, in place of pairs.
        yincrease : bool, optional
            As for `loadings`, if the scores are drawn as maps.
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw: one for each pair, or for each component against `x`, or for each map.

        Examples
        --------
        >>> model.plot.scores("site", components=[1, 3])
        >>> model.plot.scores(x="age")
        """
        record = self._model._record
        labels = choose_components(components, self._model.rank)
        check_switch("yincrease", yincrease)
        if color is True and x is None and (pixels := self._score_maps(labels, yincrease)):
            count = len(labels) * len(pixels.pictures)
            given = given_axes(ax, count, scores.count(labels), one=f"components={labels[0]}")
            if len(given) in (0, count):
                return score_maps.draw(pixels, labels, given)
            ax = given
        if yincrease is not None:
            raise ValueError(
                "yincrease applies to maps of the scores, which need samples that are pixels, and "
                "neither color nor x. Leave it out."
            )
        name = default_color(record) if color is True else color
        hue = None if name is None or name is False else sample_variable(record, name, "color")
        across = None if x is None else sample_variable(record, x, "x")
        return scores.draw(self._model.scores, labels, hue, across, ax)

    def convergence(self, *, ax: Panels = None) -> Figure:
        """Draw each iteration's log-likelihood, and on a log scale how far it was from the best.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or two of them, optional
            Where to draw. One gets the log-likelihood.
        """
        fit = self._model._record.fit
        options = self._model._record.options
        is_penalized = any(options.get(k) for k, kind in PENALTIES.items() if kind.has_strength)
        return convergence.draw(self._model.history, bool(fit.converged), is_penalized, ax)

    def _outliers(self, da: Data, covariates: Covariates, ax: Panels) -> Figure:
        given = given_axes(ax, 1)
        return misfit.outliers(self._model.outliers(da, covariates), given)

    def _residuals(self, da: Data, covariates: Covariates, ax: Panels, name: str) -> Figure:
        """`name` labels the line at the square root of the noise variance."""
        model, record = self._model, self._model._record
        array = matched(record, da)[1]
        dims = array.dims
        given = given_axes(ax, len(dims))
        level = name, float(np.sqrt(record.fit.parameters.noise_variance))
        is_even = record.noise is None
        means = [model.residuals(da, covariates, along=str(dim)) for dim in dims]
        loadings, units = shown_loadings(model).values(), quantity(array)[1]
        if (noise := variable_noise(record)) is not None:
            means = [m / noise.reindex_like(m) if VARIABLE in m.dims else m for m in means]
            units = NOISE_UNITS
        return misfit.residuals(means, loadings, units, level if is_even else None, given)

    def _sample(
        self,
        da: Data,
        label: Any,
        covariates: Covariates,
        yincrease: bool | None,
        top: int | None,
        ax: Panels,
    ) -> Figure:
        check_switch("yincrease", yincrease)
        model, record, top = self._model, self._model._record, check_top(top)
        data, fit, name, course = sample.with_course(record, da, label, covariates)
        standardize = None if variable_noise(record) is None else partial(standardized, record)
        grid, loadings = coords_of(model), shown_loadings(model).values()
        return sample.draw(data, fit, name, standardize, grid, loadings, yincrease, top, ax, course)

    def _score_maps(
        self, components: Sequence[int], yincrease: bool | None
    ) -> score_maps.ScoreMaps | None:
        model, record = self._model, self._model._record
        # A masked pixel has the score that its covariates predict, which would pass for data.
        rows = np.arange(record.layout.n_samples)
        has_data = record.layout.label_samples(np.isin(rows, record.fit.observed(rows)))
        seen = model.scores.where(has_data.variable)
        return score_maps.ScoreMaps.of(seen, components, coords_of(model), yincrease)

    def _overview_effects(self) -> Effects | None:
        return None


def _profiles(
    model: ModelLike,
    mode: Any,
    shown: xr.DataArray,
    intervals: BootstrapLike | None,
    top: int | None,
    any_labels: bool = False,
) -> Profiles:
    if intervals is None:
        return Profiles.of(shown, None, top, any_labels)
    table = getattr(intervals, "loadings", {}).get(mode)
    if not (isinstance(table, xr.Dataset) and table["estimate"].equals(model.loadings[mode])):
        raise ValueError("intervals must be what this model's bootstrap(da) returned.")
    if "standardized_lower" in table:
        table = table.assign(lower=table["standardized_lower"], upper=table["standardized_upper"])
    return Profiles.of(shown, table, top, any_labels)


def _pictures(
    merged_modes: Sequence[xr.DataArray],
    modes: Sequence[Profiles],
    components: Sequence[int],
    kind: Kind,
) -> list[Picture]:
    """The maps to draw: those of the merged modes, and the product of two plain modes."""
    if kind == "profile":
        if merged_modes:
            raise ValueError(
                f"kind='profile' cannot draw the merged mode {merged_modes[0].dims[:-1]}. Leave "
                "it out of modes, or pass kind='image'."
            )
        return []
    color = kind != "contour"
    pictures = [picture for array in merged_modes for picture in merged(array, components, color)]
    by_scale = {mode.scale: mode for mode in modes}
    if axes := picture_axes(list(by_scale)):
        pictures.append(product(by_scale[axes[0]], by_scale[axes[1]], components))
    elif kind != "auto" and not merged_modes:
        if len(modes) != 2:
            raise ValueError(
                f"kind={kind!r} needs two modes, not {[mode.scale.dim for mode in modes]}. "
                "Pass modes=[vertical, horizontal], or kind='profile'."
            )
        pictures.append(product(modes[0], modes[1], components))
    return [picture.colored(modes) for picture in pictures] if color else pictures
