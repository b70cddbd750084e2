"""What ``model.plot`` offers, for a supervised model and for least-squares CP."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import xarray as xr

from xsupcp.alerts import InferenceWarning, warn
from xsupcp.covariates.tables import Covariates
from xsupcp.inference.contrasts import Changes, contrasts, every_covariate
from xsupcp.inference.effect_intervals import kept
from xsupcp.inference.effects import estimate
from xsupcp.inference.summary import summary
from xsupcp.labels.variables import Data
from xsupcp.plot import coefficients, effects, ranks, variance
from xsupcp.plot.arguments import Components, check_switch, check_top, choose_components
from xsupcp.plot.base import BasePlots
from xsupcp.plot.canvas import Panels
from xsupcp.plot.coefficients import Effects
from xsupcp.plot.protocols import BootstrapLike, coords_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
            table = getattr(intervals, "coefficients", None)
            own = record.layout.label_covariates(
                record.fit.parameters.coefficients, record.coding.names
            )
            if not (isinstance(table, xr.Dataset) and table["estimate"].equals(own)):
                raise ValueError("intervals must be what this model's bootstrap(da) returned.")
            ends = kept(intervals).table(chosen)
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
        return coefficients.draw(self._effects(), self._model._record, labels, standardize, ax)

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
        return self._outliers(da, covariates, ax)

    def residuals(self, da: Data, covariates: Covariates = None, *, ax: Panels = None) -> Figure:
        """Draw the root mean square of the residuals along each dimension, the samples' too.

        The arguments are those of ``model.residuals``. Dask data is read once for each dimension.
        A long categorical mode names its worst-fitted features, and then each component's top
        ones. A line marks the noise, unless that differs from cell to cell. `ax` takes an Axes for
        each dimension of `da`.
        """
        return self._residuals(da, covariates, ax, "the model's noise, σ")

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
        return self._sample(da, label, covariates, yincrease, top, ax)

    def _overview_effects(self) -> Effects | None:
        record = self._model._record
        return Effects.of(self._effects(), record, None) if record.coding.names else None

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
        return self._outliers(da, None, ax)

    def residuals(self, da: Data, *, ax: Panels = None) -> Figure:
        """Draw the residuals' root mean square along each dimension, as `Plots.residuals` does."""
        return self._residuals(da, None, ax, "the fit's RMS error")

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
        return self._sample(da, label, None, yincrease, top, ax)
