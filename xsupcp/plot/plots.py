"""What ``model.plot`` offers, for a supervised model and for least-squares CP."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
import xarray as xr

from xsupcp.alerts import InferenceWarning, warn
from xsupcp.core.algebra.penalties.kinds import PENALTIES
from xsupcp.covariates.tables import Covariates
from xsupcp.inference.contrasts import Changes, contrasts, every_covariate
from xsupcp.inference.effect_intervals import effect_intervals_of
from xsupcp.inference.effects import estimate
from xsupcp.inference.summary import summary
from xsupcp.labels.variables import Data
from xsupcp.plot import (
    coefficients,
    convergence,
    effects,
    loadings,
    misfit,
    overview,
    ranks,
    sample,
    score_maps,
    scores,
    variance,
)
from xsupcp.plot.arguments import (
    Components,
    Modes,
    check_switch,
    check_top,
    choose_components,
    choose_modes,
)
from xsupcp.plot.canvas import Panels, given_axes
from xsupcp.plot.coefficients import Coefficients
from xsupcp.plot.covariates import default_color, sample_variable
from xsupcp.plot.loadings import Kind, pictures_of, profiles_of
from xsupcp.plot.map_orientation import upright
from xsupcp.plot.maps import Maps
from xsupcp.plot.models import BootstrapLike, ModelLike, check_own, coords_of, shown_loadings
from xsupcp.plot.score_maps import ScoreMaps
from xsupcp.plot.top_features import check_top_applies
from xsupcp.plot.unobserved import mask_unobserved

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        model, labels = self._model, choose_components(components, self._model.rank)
        check_switch("yincrease", yincrease)
        top = check_top(top)
        modes = profiles_of(model, shown_loadings(model), self._intervals, top)
        maps = overview.maps_of(model, modes, labels, yincrease, top)
        scales = [scale for each in maps for scale in each.scales]
        check_top_applies(top, scales + [mode.features.shown() for mode in modes])
        pixels = ScoreMaps.of(model, labels, yincrease)
        if yincrease is not None and not (maps or pixels):
            raise ValueError("yincrease applies to maps, and this overview has none. Leave it out.")
        table, replication = self._coefficients(None), model._record.replication
        return overview.draw(modes, maps, pixels, table, labels, replication, ax)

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
            blue, or is named band, channel, colour or rgb. If signs differ, grey is zero, and the
            colours end at the 99th percentile of a component, or at a quarter of its peak if that
            is more.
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
        model, labels = self._model, choose_components(components, self._model.rank)
        every = shown_loadings(model)
        shown = {mode: every[mode] for mode in choose_modes(modes, every)}
        intervals, top = self._intervals if intervals is None else intervals, check_top(top)
        is_alone = top is not None and len(shown) == 1
        profiles = profiles_of(model, shown, intervals, top, any_labels=is_alone)
        if intervals is not None and not profiles:
            raise ValueError(
                "The map of a merged mode cannot show intervals. Plot the bootstrap's "
                "loadings[mode]['std_error'] beside model.plot.loadings()."
            )
        pictures = pictures_of(shown, profiles, labels, kind)
        if not fill_unobserved:
            pictures = mask_unobserved(pictures, model._record, every.values())
        if yincrease is not None and not pictures:
            raise ValueError("yincrease applies to maps. Leave it out, or pass kind='image'.")
        if kind != "contour":
            pictures = [picture.top_only(shown.values(), top) for picture in pictures]
        maps = Maps(upright(pictures, coords_of(model), yincrease), kind == "contour")
        if not (is_alone and profiles):
            check_top_applies(top, maps.scales + [mode.features.shown() for mode in profiles])
        return loadings.draw(profiles, labels, maps, ax)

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
        if color is True and x is None and (pixels := ScoreMaps.of(self._model, labels, yincrease)):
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
        fit, options = self._model._record.fit, self._model._record.options
        is_penalized = any(options.get(k) for k, kind in PENALTIES.items() if kind.has_strength)
        return convergence.draw(self._model.history, bool(fit.converged), is_penalized, ax)

    def _coefficients(self, standardize: bool | None) -> Coefficients | None:
        return None


class Plots(BasePlots):
    """Plots of a fitted model. Each returns its matplotlib figure, for you to show or save.

    Each takes ``ax``: your Axes, or an array with one for each panel, row by row. Then it draws
    only there, with its legend inside, and returns the figure that holds them.
    """

    def effects(
        self,
        covariates: Changes = None,
        intervals: BootstrapLike | None = None,
        *,
        yincrease: bool | None = None,
        top: int | None = None,
        ax: Panels = None,
    ) -> Figure:
        """Draw what each covariate does to the array: ``model.effects()``, in the data's units.

        One dimension gives curves or bars, and so do two if one is of up to six categories.
        Otherwise two give an image, a map or contours, and more give up to six evenly spaced
        slices. Pictures are found, turned and coloured as in `loadings`. The effects of one
        covariate share a scale. Variables with a noise of their own are shown over that noise.

        Parameters
        ----------
        covariates : str, list of str or dict, optional
            As for ``model.effects``. By default every covariate is named, so that splines and
            interactions are shown as comparisons, and the first 60 effects are drawn.
        intervals : Bootstrap, optional
            This model's. Cells whose 95% interval leaves out zero are dotted in a picture, and
            underlined below a curve, which also gets its band.
        yincrease : bool, optional
            As for `loadings`. It asks for a map, even along a few categories.
        top : int, optional
            How many features of a categorical mode to draw: those with the largest effects. By
            default a mode of over 50 categories (80 in a map) gets 25.
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw: one for each effect, or a row of slices.

        Examples
        --------
        >>> model.plot.effects().savefig("effects.png")
        >>> model.bootstrap(da).plot.effects("age")
        >>> model.plot.effects({"site": ["c", "a"], "age": [40, 60]})  # a against c, at two ages
        """
        check_switch("yincrease", yincrease)
        record, top, note = self._model._record, check_top(top), ""
        chosen = contrasts(record, every_covariate(record) if covariates is None else covariates)
        choose_components(None, self._model.rank)
        if len(chosen) > effects.MOST_EFFECTS:
            if covariates is not None:
                raise ValueError(
                    f"covariates selects {len(chosen):,} effects, and a figure has room for "
                    f"{effects.MOST_EFFECTS}. Name fewer, such as {chosen[0].name!r}."
                )
            note = f"the first {effects.MOST_EFFECTS} of {len(chosen):,} effects"
            chosen = chosen[: effects.MOST_EFFECTS]
        intervals, ends = self._intervals if intervals is None else intervals, None
        if intervals is not None:
            check_own(getattr(intervals, "coefficients", None), self._model.coefficients)
            ends = effect_intervals_of(intervals).table(chosen)
        shown = effects.Shown.of(
            record, chosen, estimate(replace(record, chunks=None), chosen), ends, note
        )
        return effects.draw(shown.top_only(top), coords_of(self._model), yincrease, ax)

    def coefficients(
        self, *, components: Components = None, standardize: bool | None = None, ax: Panels = None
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
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw: one for each component.
        """
        check_switch("standardize", standardize)
        labels = choose_components(components, self._model.rank)
        if (table := self._coefficients(standardize)) is None:
            raise ValueError(
                "This model has no covariates, so it has no coefficients to plot. Fit it with "
                "covariates, or see model.plot.scores()."
            )
        return coefficients.draw(table, labels, ax)

    def explained_variance(self, *, ax: Panels = None) -> Figure:
        """Draw the shares of ``model.explained_variance()``, in all and for each component.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or two of them, optional
            Where to draw. One gets the shares in all.
        """
        model = self._model
        choose_components(None, model.rank)
        return variance.draw(
            model.explained_variance(), model.explained_variance(by_component=True), ax
        )

    def rank_selection(self, *, ax: Panels = None) -> Figure:
        """Draw the evidence for each rank that ``rank="auto"`` tried.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or two of them, optional
            Where to draw. One gets the criterion that decided.
        """
        selection = self._model._record.rank_selection
        if selection is None:
            raise ValueError(
                "This model's rank was given, so there is no search to plot. Fit with "
                "rank='auto', or call da.supcp.select_rank(...).plot()."
            )
        return ranks.rank_selection(selection, ax=ax)

    def outliers(self, da: Data, covariates: Covariates = None, *, ax: Panels = None) -> Figure:
        """Draw each sample's residual against its leverage, and name the most extreme.

        The arguments, the values and the limits are those of ``model.outliers``. A sample with
        missing cells has a lower limit than the line, so it can be flagged beneath it. `ax` is
        the Axes to draw in.
        """
        return misfit.outliers(self._model, da, covariates, ax)

    def residuals(self, da: Data, covariates: Covariates = None, *, ax: Panels = None) -> Figure:
        """Draw the root mean square of the residuals along each dimension, the samples' too.

        The arguments are those of ``model.residuals``. Dask data is read once for each dimension.
        A long categorical mode names its worst-fitted features, and then each component's top
        ones. A line marks the noise, unless that differs from cell to cell. `ax` takes an Axes for
        each dimension of `da`.
        """
        return misfit.residuals(self._model, da, covariates, ax, "the model's noise, σ")

    def sample(
        self,
        da: Data,
        label: Any = None,
        covariates: Covariates = None,
        *,
        yincrease: bool | None = None,
        top: int | None = None,
        ax: Panels = None,
    ) -> Figure:
        """Draw one sample's data beside its fit, on one scale, and the residual on its own.

        One dimension gives curves or bars, two give maps, and more give up to six evenly spaced
        slices. Pictures are found and coloured as in `loadings`. Missing cells are light grey.
        Data far from zero, such as kelvin, gets a scale that spans only its values, and points
        in place of bars. Slices at very different levels each get their own scale.

        A sample seen at only a few places along numbers or times, such as the days of its visits,
        is drawn as points with the fit as a curve, in a panel for each variable of a second mode.
        So are a Dataset's variables along one such mode. Otherwise they are shown less their
        means, and over their noise. Where residuals carry over between visits, the curve has what
        ``model.impute`` adds from nearby visits, and the components alone are dashed.

        Parameters
        ----------
        da : xarray.DataArray
            As for ``model.transform``. Of Dask data, only the chunks with this sample are read.
        label : optional
            The sample's label, or a dict of one for each sample dimension. The first by default.
        covariates : optional
            Those of all of `da`, as for ``model.residuals``.
        yincrease : bool, optional
            As for `loadings`. It asks for maps, even of a sample seen at few places.
        top : int, optional
            As for `loadings`. As many of this sample's worst-fitted features come first.
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw: three for each slice, or one for each variable of a sample seen at few
            places. A single curve can take one, for the data as points on its fit.

        Examples
        --------
        >>> model.plot.sample(da, 5)
        >>> model.plot.sample(da, {"patient": "p07", "visit": 2})
        """
        check_switch("yincrease", yincrease)
        return sample.draw(self._model, da, label, covariates, yincrease, check_top(top), ax)

    def _coefficients(self, standardize: bool | None) -> Coefficients | None:
        record = self._model._record
        return (
            Coefficients.of(self._effects(), record, standardize) if record.coding.names else None
        )

    def _effects(self) -> xr.Dataset:
        if self._intervals is not None:
            return self._intervals.coefficients
        table, _, cautions = summary(self._model._record)  # Crosses show the missing intervals.
        for message in cautions:
            warn(message, InferenceWarning)
        return table


class CPPlots(BasePlots):
    """Plots of a least-squares CP model: those of `Plots` that need no covariates."""

    def outliers(self, da: Data, *, ax: Panels = None) -> Figure:
        """Draw each sample's residual against its leverage, as `Plots.outliers` does."""
        return misfit.outliers(self._model, da, None, ax)

    def residuals(self, da: Data, *, ax: Panels = None) -> Figure:
        """Draw the residuals' root mean square along each dimension, as `Plots.residuals` does."""
        return misfit.residuals(self._model, da, None, ax, "the fit's RMS error")

    def sample(
        self,
        da: Data,
        label: Any = None,
        *,
        yincrease: bool | None = None,
        top: int | None = None,
        ax: Panels = None,
    ) -> Figure:
        """Draw one sample's data beside its fit and its residual, as `Plots.sample` does."""
        check_switch("yincrease", yincrease)
        return sample.draw(self._model, da, label, None, yincrease, check_top(top), ax)
