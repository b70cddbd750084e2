"""What ``model.plot`` offers, and the checks of its arguments."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, Protocol, get_args

import numpy as np
import xarray as xr

from xsupcp.alerts import InferenceWarning, warn
from xsupcp.covariates.tables import Covariates
from xsupcp.diagnostics.sample_fit import beside_fit
from xsupcp.inference.summary import summary
from xsupcp.labels.checks import check_array
from xsupcp.plot import coefficients, convergence, misfit, overview, ranks, sample, scores, variance
from xsupcp.plot.arguments import Components, Modes, choose_components, choose_modes
from xsupcp.plot.coefficients import Effects
from xsupcp.plot.compass import north_up
from xsupcp.plot.covariates import default_color, sample_variable
from xsupcp.plot.loadings import MOST_OVERLAID, by_component, overlaid
from xsupcp.plot.maps import Maps
from xsupcp.plot.pictures import Picture, merged, picture_axes, product
from xsupcp.plot.profiles import Profiles
from xsupcp.plot.scales import quantity
from xsupcp.plot.unobserved import blanked
from xsupcp.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Kind = Literal["auto", "profile", "image", "contour"]


class Fitted(Protocol):
    """What the plots read from a model."""

    @property
    def rank(self) -> int: ...

    @property
    def loadings(self) -> Mapping[Any, xr.DataArray]: ...

    @property
    def scores(self) -> xr.DataArray: ...

    @property
    def history(self) -> xr.DataArray: ...

    @property
    def _record(self) -> Record: ...

    def explained_variance(self, *, by_component: bool = False) -> xr.DataArray: ...

    def outliers(self, da: xr.DataArray, covariates: Covariates = None) -> xr.Dataset: ...

    def residuals(
        self, da: xr.DataArray, covariates: Covariates = None, *, along: str
    ) -> xr.DataArray: ...


class Resampled(Protocol):
    """What they read from a bootstrap."""

    @property
    def loadings(self) -> Mapping[Any, xr.Dataset]: ...

    @property
    def coefficients(self) -> xr.Dataset: ...


@dataclass(frozen=True, repr=False)
class Plots:
    """Plots of a fitted model. Each returns its matplotlib figure, for you to show or save."""

    _model: Fitted
    _intervals: Resampled | None = None

    def __repr__(self) -> str:
        return "<plots of a model: call one, such as model.plot.loadings()>"

    def overview(self, *, components: Components = None) -> Figure:
        """Draw a row for each component: its loadings, and the covariates' effects on its scores.

        The effects are those of `coefficients`. Merged modes need the maps of `loadings`.

        Parameters
        ----------
        components : int or iterable of int, optional
            As for `loadings`.
        """
        record, loadings = self._model._record, self._model.loadings
        labels = choose_components(components, self._model.rank)
        if merged_modes := [mode for mode, array in loadings.items() if array.ndim > 2]:
            raise ValueError(
                f"overview cannot draw the merged mode {merged_modes[0]}. Use plot.loadings() and "
                "plot.coefficients()."
            )
        effects = Effects.of(self._effects(), record, None) if record.coding.names else None
        modes = [_profiles(mode, array, self._intervals) for mode, array in loadings.items()]
        return overview.draw(modes, effects, labels, record.replication)

    def loadings(
        self,
        modes: Modes = None,
        *,
        components: Components = None,
        kind: Kind = "auto",
        yincrease: bool | None = None,
        fill_unobserved: bool = True,
        intervals: Resampled | None = None,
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
            latitude, which is turned if that runs across it. Otherwise pixel rows and categories
            run down from the top, and any other axis runs up.
        fill_unobserved : bool
            Whether the map of a product covers the cells that no training sample had. That suits
            scatter bands. For land, False draws them as missing: with further modes, the pixels
            observed at none of their positions. If no product is drawn, False is refused unless
            all such cells are gaps in the loadings already.
        intervals : Bootstrap, optional
            This model's, to draw as bands about curves and as error bars. A map cannot show them:
            for a merged mode, plot the bootstrap's ``std_error``.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> model.plot.loadings().savefig("loadings.png")
        >>> model.plot.loadings(["emission", "excitation"], components=[1, 3], kind="contour")
        """
        if kind not in get_args(Kind):
            raise ValueError(f"kind must be one of {get_args(Kind)}, not {kind!r}.")
        _check_switch("yincrease", yincrease)
        if not isinstance(fill_unobserved, bool | np.bool_):
            raise TypeError(f"fill_unobserved must be True or False, not {fill_unobserved!r}.")
        labels = choose_components(components, self._model.rank)
        loadings = self._model.loadings
        arrays = {mode: loadings[mode] for mode in choose_modes(modes, loadings)}
        intervals = self._intervals if intervals is None else intervals
        chosen = [_profiles(mode, a, intervals) for mode, a in arrays.items() if a.ndim == 2]
        wide = [array for array in arrays.values() if array.ndim > 2]
        if intervals is not None and not chosen:
            raise ValueError(
                "The map of a merged mode cannot show intervals. Plot the bootstrap's "
                "loadings[mode]['std_error'] beside model.plot.loadings()."
            )
        pictures = _pictures(wide, chosen, labels, kind)
        if not fill_unobserved:
            pictures = blanked(pictures, self._model._record, loadings.values())
        if pictures:
            pictures = north_up(pictures, grid_of(self._model), yincrease)
            return by_component(chosen, labels, Maps(pictures, kind == "contour", yincrease))
        if yincrease is not None:
            raise ValueError("yincrease applies to maps. Leave it out, or pass kind='image'.")
        if len(labels) <= MOST_OVERLAID:
            return overlaid(chosen, labels)
        return by_component(chosen, labels, None)

    def scores(
        self, color: str | bool = True, *, components: Components = None, x: str | None = None
    ) -> Figure:
        """Draw the training samples' scores, one component against another.

        Up to three components are shown in every pair, and more as 1 with 2, 3 with 4 and so on.
        A lone component is drawn along the samples.

        Parameters
        ----------
        color : str or bool
            A covariate, or any coordinate along the samples. Categories get a legend and numbers
            a colour bar. True takes the first covariate, if there is one, and False none.
        components : int or iterable of int, optional
            As for `loadings`. They are paired in this order.
        x : str, optional
            A covariate or coordinate to draw each component against, in place of pairs.

        Examples
        --------
        >>> model.plot.scores("site", components=[1, 3])
        >>> model.plot.scores(x="age")
        """
        record = self._model._record
        labels = choose_components(components, self._model.rank)
        name = default_color(record) if color is True else color
        hue = None if name is None or name is False else sample_variable(record, name, "color")
        across = None if x is None else sample_variable(record, x, "x")
        return scores.draw(self._model.scores, labels, hue, across)

    def coefficients(
        self, *, components: Components = None, standardize: bool | None = None
    ) -> Figure:
        """Draw the coefficients with the 95% intervals of ``model.summary()``.

        A point is hollow if its interval holds zero, and a cross if it has none.

        Parameters
        ----------
        components : int or iterable of int, optional
            As for `loadings`.
        standardize : bool, optional
            Give the effect of one standard deviation (n − 1) of each column, not of one unit.
            Columns of only 0 and 1 are left as they are. By default this is done if there are
            several other columns, since their units may not compare.
        """
        _check_switch("standardize", standardize)
        labels = choose_components(components, self._model.rank)
        return coefficients.draw(self._effects(), self._model._record, labels, standardize)

    def explained_variance(self) -> Figure:
        """Draw the shares of ``model.explained_variance()``, in all and for each component."""
        model = self._model
        choose_components(None, model.rank)
        return variance.draw(
            model.explained_variance(), model.explained_variance(by_component=True)
        )

    def convergence(self) -> Figure:
        """Draw ``model.history``, and on a log scale how far each iteration was from the best."""
        fit = self._model._record.fit
        options = self._model._record.options
        is_penalized = bool(options.get("smooth") or options.get("sparse"))
        return convergence.draw(self._model.history, bool(fit.converged), is_penalized)

    def rank_selection(self) -> Figure:
        """Draw the evidence for each rank that ``rank="auto"`` tried."""
        selection = self._model._record.rank_selection
        if selection is None:
            raise ValueError(
                "This model's rank was given, so there is no search to plot. Fit with "
                "rank='auto', or call da.supcp.select_rank(...).plot()."
            )
        return ranks.rank_selection(selection)

    def outliers(self, da: xr.DataArray, covariates: Covariates = None) -> Figure:
        """Draw each sample's residual against its leverage, and name the most extreme.

        The arguments, the values and the limits are those of ``model.outliers``. A sample with
        missing cells has a lower limit than the line, so it can be flagged beneath it.
        """
        return misfit.outliers(self._model.outliers(da, covariates))

    def residuals(self, da: xr.DataArray, covariates: Covariates = None) -> Figure:
        """Draw the root mean square of the residuals along each dimension, the samples' too.

        The arguments are those of ``model.residuals``. Dask data is read once for each dimension.
        """
        record = self._model._record
        noise = float(record.fit.parameters.noise_variance)
        check_array(da)
        means = [self._model.residuals(da, covariates, along=str(dim)) for dim in da.dims]
        return misfit.residuals(means, record.layout.feature_dims, quantity(da)[1], noise)

    def sample(
        self,
        da: xr.DataArray,
        label: Any = None,
        covariates: Covariates = None,
        *,
        yincrease: bool | None = None,
    ) -> Figure:
        """Draw one sample's data beside its fit, on one scale, and the residual on its own.

        One dimension gives curves or bars, two give maps, and more give up to six evenly spaced
        slices. Pictures are found and coloured as in `loadings`. Missing cells are light grey.
        Data far from zero, such as kelvin, gets a scale that spans only its values, and points
        in place of bars. Slices at very different levels each get their own scale.

        Parameters
        ----------
        da : xarray.DataArray
            As for ``model.transform``. Of Dask data, only the chunks with this sample are read.
        label : optional
            The sample's label, or a dict of one for each sample dimension. The first by default.
        covariates : optional
            Those of all of `da`, as for ``model.residuals``.
        yincrease : bool, optional
            As for `loadings`.

        Examples
        --------
        >>> model.plot.sample(da, 5)
        >>> model.plot.sample(da, {"patient": "p07", "visit": 2})
        """
        _check_switch("yincrease", yincrease)
        data, fit, name = beside_fit(self._model._record, da, label, covariates)
        return sample.draw(data, fit, name, grid_of(self._model), yincrease)

    def _effects(self) -> xr.Dataset:
        if self._intervals is not None:
            return self._intervals.coefficients
        table, _, doubts = summary(self._model._record)  # The figure itself shows the gaps.
        for message in doubts:
            warn(message, InferenceWarning)
        return table


def _profiles(mode: Any, loadings: xr.DataArray, intervals: Resampled | None) -> Profiles:
    if intervals is None:
        return Profiles.of(loadings)
    table = getattr(intervals, "loadings", {}).get(mode)
    if not (isinstance(table, xr.Dataset) and table["estimate"].equals(loadings)):
        raise ValueError("intervals must be what this model's bootstrap(da) returned.")
    return Profiles.of(loadings, table)


def grid_of(model: Fitted) -> list[xr.DataArray]:
    """A model's coordinates. Those that span several modes are in its record alone."""
    record = getattr(model, "_record", None)  # loadings are all that `Plots.loadings` needs
    holders = [record.layout.coords] if record else model.loadings.values()
    return [coord for holder in holders for coord in holder.coords.values()]


def _check_switch(argument: str, value: object) -> None:
    if value is not None and not isinstance(value, bool | np.bool_):
        raise TypeError(f"{argument} must be True, False or None, not {value!r}.")


def _pictures(
    wide: Sequence[xr.DataArray], modes: Sequence[Profiles], components: Sequence[int], kind: Kind
) -> list[Picture]:
    """The maps to draw: those of the merged modes in `wide`, and one of two plain modes."""
    if kind == "profile":
        if wide:
            raise ValueError(
                f"kind='profile' cannot draw the merged mode {wide[0].dims[:-1]}. Leave it out of "
                "modes, or pass kind='image'."
            )
        return []
    color = kind != "contour"
    pictures = [picture for array in wide for picture in merged(array, components, color)]
    by_scale = {mode.scale: mode for mode in modes}
    if axes := picture_axes(list(by_scale)):
        pictures.append(product(by_scale[axes[0]], by_scale[axes[1]], components))
    elif kind != "auto" and not wide:
        if len(modes) != 2:
            raise ValueError(
                f"kind={kind!r} needs two modes, not {[mode.scale.dim for mode in modes]}. "
                "Pass modes=[vertical, horizontal], or kind='profile'."
            )
        pictures.append(product(modes[0], modes[1], components))
    return [picture.colored(modes) for picture in pictures] if color else pictures
