"""The fitted model."""

import copy
import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xsupcp import storage
from xsupcp.alerts import InferenceWarning, warn
from xsupcp.blocks.bands import Chunks
from xsupcp.core.algebra.ridge import cancellation, products_of
from xsupcp.core.noise import Noise
from xsupcp.core.results import Array, Fit, Parameters
from xsupcp.covariates.coding import Coding
from xsupcp.covariates.tables import Covariates
from xsupcp.diagnostics.core_consistency import core_consistency
from xsupcp.diagnostics.identifiability import Identifiability, identifiability
from xsupcp.diagnostics.noise_scale import noise_scale
from xsupcp.diagnostics.outliers import outliers
from xsupcp.diagnostics.parameter_count import n_parameters
from xsupcp.diagnostics.residuals import residuals
from xsupcp.diagnostics.variance import explained_variance
from xsupcp.inference import covariate_prediction
from xsupcp.inference.bootstrap import bootstrap
from xsupcp.inference.contrasts import Changes
from xsupcp.inference.permutation import permutation_test
from xsupcp.inference.summary import summary
from xsupcp.labels.layout import Layout, Mode
from xsupcp.labels.variables import Data
from xsupcp.model import display, fitted, prediction
from xsupcp.model.bootstrap import Bootstrap
from xsupcp.model.export import CPTensor, to_tensorly
from xsupcp.model.pickling import Picklable
from xsupcp.model.rank_selection import RankSelection
from xsupcp.plot import Plots
from xsupcp.record import RankChoice, Record
from xsupcp.storage import pickle_state


class SupCPModel(Picklable):
    """A fitted SupCP model, from ``da.supcp.fit`` or `xsupcp.load`.

    A sample x with covariates y is ``mean + W u + e``, where W is the Khatri–Rao product of the
    loadings, the scores are ``u = Bᵀ(y - covariate_mean) + f``, f has covariance Σ_f and e is
    white noise (Lock and Li, 2018). Non-negative scores also have an `intercept`, and are cut off
    at zero. Components are labelled from 1 along ``component``.

    If the data has a dimension or coordinate named ``component``, ``other_component`` or
    ``covariate``, it keeps that name, and the model's gets an underscore: ``component_``.

    The model is immutable. Its arrays are read-only: ``.copy()`` one to edit it.
    """

    __slots__ = ("_record",)

    def __init__(
        self,
        *,
        layout: Layout,
        coding: Coding,
        design: Array,
        fit: Fit,
        options: Mapping[str, Any],
        n_passes: int,
        chunks: Chunks | None = None,
        rank_selection: RankChoice | None = None,
        replication: Array | None = None,
        noise: Noise | None = None,
    ) -> None:
        self._record = Record(
            layout,
            coding,
            design,
            fit,
            options,
            n_passes,
            chunks,
            rank_selection,
            replication,
            noise,
        )

    @property
    def rank(self) -> int:
        """The number of components."""
        return self._parameters.rank

    @property
    def loadings(self) -> dict[Mode, xr.DataArray]:
        """The loadings V_k of each mode, along the mode and ``component``, with unit columns.

        They are NaN at a position that no sample had.
        """
        layout = self._record.layout
        pairs = zip(layout.modes, self._parameters.loadings, strict=True)
        return {mode: layout.label_loadings(mode, values) for mode, values in pairs}

    @property
    def scores(self) -> xr.DataArray:
        """The training samples' expected scores, given their data and covariates."""
        return self._record.layout.label_samples(self._record.fit.scores, "scores")

    @property
    def coefficients(self) -> xr.DataArray:
        """B: the change in each score for one unit of each covariate."""
        return self._by_covariate(self._parameters.coefficients, "coefficients")

    @property
    def factor_covariance(self) -> xr.DataArray:
        """Σ_f: the covariance of the scores that the covariates leave unexplained."""
        values = self._parameters.factor_covariance
        return self._record.layout.label_covariance(values, "factor_covariance")

    @property
    def noise_variance(self) -> float:
        """σ²_e: the variance of the noise in a cell, before any `noise_scale` and weights."""
        return float(self._parameters.noise_variance)

    @property
    def noise_scale(self) -> dict[Mode, xr.DataArray]:
        """The relative noise variances along each dimension that ``noise`` named.

        A cell's variance is `noise_variance` times these, over any weight. Along a mode their mean
        is 1. Along the samples their inverses have mean 1, and a bad sample has a large one.
        """
        return noise_scale(self._record)

    @property
    def mean(self) -> xr.DataArray:
        """The training samples' mean, NaN in cells that none had. Zeros when ``center=False``."""
        return self._record.layout.label_cells(self._parameters.mean, "mean")

    @property
    def intercept(self) -> xr.DataArray:
        """The scores expected at `covariate_mean`. Zeros, unless they are non-negative.

        Such scores cannot be centred, so they carry the data's mean, and `mean` is zeros.
        """
        values = self._parameters.intercept
        zeros = np.broadcast_to(0.0, self.rank)
        return self._by_component(zeros if values is None else values, "intercept")

    @property
    def covariate_mean(self) -> xr.DataArray:
        """The mean of each training covariate. Zeros when ``center=False``."""
        return self._by_covariate(self._parameters.covariate_mean, "covariate_mean")

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of the training data, with its 2π term, and without any penalty.

        With non-negative scores, the cost of holding them at zero is subtracted, as in `score`.
        """
        return float(self._record.fit.log_likelihood)

    @property
    def cancellation(self) -> float:
        """The components' sums of squares, over that of their sum.

        It is 1 if they are orthogonal. Above 3 they mostly cancel, and mean little one by one. With
        uneven noise, each cell is first divided by its noise.
        """
        return cancellation(products_of(self._record.whitened.fit))

    @property
    def converged(self) -> bool:
        """Whether the solver met its tolerance, or stopped early as ``tol="auto"`` allows."""
        return bool(self._record.fit.converged)

    @property
    def history(self) -> xr.DataArray:
        """The log-likelihood along ``iteration`` of the final run, less any penalty.

        Between reads of the data, the default solver knows only a lower bound, and records that.
        """
        values = self._record.fit.history
        coords = {"iteration": np.arange(1, len(values) + 1)}
        return xr.DataArray(values, dims="iteration", coords=coords, name="log_likelihood")

    @property
    def n_passes(self) -> int:
        """How many times the fit read the data, rounded up."""
        return int(self._record.n_passes)

    @property
    def n_starts(self) -> int:
        """How many starting points the solver tried."""
        return int(self._record.fit.n_starts)

    @property
    def n_agreeing(self) -> int:
        """How many starts reached this maximum. If few did, more may find a higher one."""
        return int(self._record.fit.n_agreeing)

    @property
    def options(self) -> dict[str, Any]:
        """The options of the fit, such as ``center``, with the ``ridge`` that was used."""
        return copy.deepcopy(dict(self._record.options))

    @property
    def rank_selection(self) -> RankSelection | None:
        """The search that chose the rank, or None if the rank was given."""
        selection = self._record.rank_selection
        return None if selection is None else RankSelection(**vars(selection))

    @property
    def replication(self) -> xr.DataArray | None:
        """Each component's congruence between halves, if the choice of rank measured it.

        It is that of the worst mode, as the median over the splits. From 0.9 a component counts
        as replicated. With a single mode, these are the cosines of the principal angles.
        """
        values = self._record.replication
        return None if values is None else self._by_component(values, "replication")

    @property
    def plot(self) -> Plots:
        """Plots of the model, such as ``model.plot.loadings()``."""
        return Plots(self)

    @property
    def n_parameters(self) -> int:
        """The free parameters, as the paper counts them: the means are not among them."""
        return n_parameters(self._record)

    def explained_variance(self, *, by_component: bool = False) -> xr.DataArray:
        """The shares of the training data's variance that the fit reproduces, and the rest.

        "noise" is what `reconstruct` leaves of the squares about `mean` and any `intercept`, over
        the observed cells. With uneven noise, each cell is first divided by its noise.

        Parameters
        ----------
        by_component : bool
            Split the shares of covariates and factors along ``component``, and leave out noise.
            Two components that overlap each take half of their covariance, so the parts add up,
            and one that cancels others can be negative.

        Returns
        -------
        xarray.DataArray
            Along ``source``: "covariates", "factors" and "noise", which sum to 1.
        """
        dim = self._record.layout.component_dim if by_component else None
        return explained_variance(self._record, dim)

    def identifiability(self) -> Identifiability:
        """Check, by the k-ranks of the paper's Theorem 1, that the parameters are unique.

        Positions with NaN loadings are left out. The theorem takes all other cells as observed.

        Returns
        -------
        Identifiability
            True if that is shown. False does not mean that they are not.
        """
        return identifiability(
            self._record.whitened.fit.parameters,
            self._record.observed_design,
            self._record.layout.modes,
        )

    def effects(
        self, covariates: Changes = None, *, at: Mapping[str, ArrayLike] | None = None
    ) -> xr.DataArray:
        """The change in each cell for one unit of each covariate column, in the data's units.

        Each is the difference of two predictions, with the other covariates at their means. A
        category's levels are measured against its reference. Unlike `coefficients`, the effects
        do not depend on how the fit divides the signal among its components.

        Non-negative scores are cut off at zero, so their effects depend on where they start. A
        number then goes up from its mean: by one unit, or to its largest value if that is nearer.

        Parameters
        ----------
        covariates : str, list of str or dict, optional
            Names of covariates or of columns. A covariate in a spline is shown at its 30th, 50th,
            70th and 90th percentiles against its 10th. One in an interaction is shown at each
            level of the other, or at a number's 10th and 90th percentiles. A dict gives the values
            instead: those of its first covariate are compared with the first of them, at each
            value of any others. By default, every column.
        at : mapping, optional
            As for `predict`.

        Returns
        -------
        xarray.DataArray
            Along ``covariate`` and the dimensions of a sample, and lazy if the training data was.

        Examples
        --------
        >>> model.effects().sel(covariate="site[b]")
        >>> model = da.supcp.fit("~ bs(age, df=4) + dose * site", "sample")
        >>> model.effects("dose")  # at each site
        >>> model.effects({"age": [40, 50, 60]})  # 50 and 60 against 40
        """
        return prediction.effects(self._record, covariates, at)

    def summary(self) -> xr.Dataset:
        """Standard errors, 95% intervals and p-values for the coefficients.

        They are t-tests of the least-squares scores, which take the loadings and the rank as known:
        `bootstrap` does not. The errors are cluster-robust, so the independent units may differ in
        variance. Units are the samples, the ``groups``, or blocks of a correlated series.

        A component whose loadings have partly been fitted to the covariates gets NaN, with an
        `InferenceWarning`. `test` is valid for it.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``std_error``, ``lower``, ``upper``, ``p_value`` and ``adjusted_p_value``,
            along ``covariate`` and ``component``. The adjustment is Holm's, over the whole table.
            The coordinates ``unit`` and ``degrees_of_freedom`` lie along ``covariate``.
        """
        table, gaps, cautions = summary(self._record)
        for message in gaps + cautions:
            warn(message, InferenceWarning)
        return table

    def test(
        self,
        da: Data,
        covariates: Covariates = None,
        n_permutations: int = 999,
        *,
        random_state: int | np.random.Generator | None = 0,
        progress: bool | Literal["auto"] = "auto",
    ) -> xr.Dataset:
        """Test each term by sign flips: whether it affects the array, and which components.

        A term is a covariate with all its levels, a spline with all its columns, or an interaction.
        Each is adjusted for the other terms, except interactions that contain it. The signs of
        whole units are flipped: samples, ``groups``, or blocks of a correlated series. Units may
        differ in variance and in their number of visits, and components may be faint.

        Parameters
        ----------
        da : xarray.DataArray
            The training samples, or new ones as for `transform`. Dask data is read twice.
        covariates : optional
            As for `transform`. The training samples need none.
        n_permutations : int
            The number of random flips. The smallest p-value is one over this plus one. If the units
            have fewer patterns of signs, each is taken once.
        random_state : int, numpy.random.Generator or None
        progress : bool or "auto"
            As for the fit.

        Returns
        -------
        xarray.Dataset
            ``p_value`` along ``term``: for any effect on the array, within the components or
            outside them. ``component_p_value`` along ``term`` and ``component``, adjusted over the
            components. The coordinate ``unit`` says what was taken as independent. ``scope`` is
            "array", or with blocks of a series "components": effects outside them are not tested.

        Examples
        --------
        >>> model = da.supcp.fit(["treatment", "age"], "sample", groups="patient")
        >>> model.test(da)["p_value"].sel(term="treatment")
        """
        return permutation_test(
            self._record, da, covariates, n_permutations, random_state, progress
        )

    def bootstrap(
        self,
        da: Data,
        covariates: Covariates = None,
        n: int = 200,
        *,
        random_state: int | np.random.Generator | None = 0,
        progress: bool | Literal["auto"] = "auto",
    ) -> Bootstrap:
        """95% intervals for the loadings, coefficients and effects, from fits to resamples.

        Samples, whole groups or blocks of a correlated series are drawn with replacement. Each fit
        starts from this model, and its components are matched to this model's in order and sign. An
        `InferenceWarning` names any that are too unstable for that. The effects need no matching.

        Parameters
        ----------
        da : xarray.DataArray
            The training samples.
        covariates : optional
            As for `transform`, but never needed.
        n : int
            The number of resamples.
        random_state : int, numpy.random.Generator or None
        progress : bool or "auto"
            As for the fit.

        Returns
        -------
        Bootstrap

        Examples
        --------
        >>> intervals = model.bootstrap(da)
        >>> intervals.loadings["emission"]["upper"].sel(component=1)
        >>> intervals.plot.loadings()
        >>> intervals.plot.effects()
        """
        found = bootstrap(self._record, da, covariates, n, random_state, progress)
        return Bootstrap._of(self, found)

    def predict_covariates(self, da: Data) -> xr.Dataset:
        """Estimate the covariates of samples from their data alone, such as concentrations.

        New samples are taken to vary as the training ones did, so where the data says little the
        estimate stays near the training mean. Any covariates among the coordinates of `da` are
        not used. A dummy column's estimate is linear: see `predict_proba`.

        Parameters
        ----------
        da : xarray.DataArray
            As for `transform`.

        Returns
        -------
        xarray.Dataset
            ``estimate`` and ``std_error``, along the samples and ``covariate``. The estimate plus
            or minus 1.96 standard errors is a 95% interval.
        """
        return covariate_prediction.predict_covariates(self._record, da)

    def predict_proba(self, da: Data, covariate: str) -> xr.DataArray:
        """The probability of each level of a categorical covariate, from the data alone.

        The levels are taken to be as common as in the training samples. Any covariates among the
        coordinates of `da` are not used. The probabilities allow for the error in the fitted
        parameters, so with few training samples they stay nearer to those shares.

        Parameters
        ----------
        da : xarray.DataArray
            As for `transform`.
        covariate : str
            The name of a category that the model was fitted on, or of a number that was 0 or 1.

        Returns
        -------
        xarray.DataArray
            Along the samples and ``level``, over which it sums to 1.
        """
        return covariate_prediction.predict_proba(self._record, da, covariate)

    def residuals(
        self,
        da: Data,
        covariates: Covariates = None,
        *,
        along: str | Sequence[str] | None = None,
    ) -> Any:
        """The data less its low-rank estimate and the mean.

        Parameters
        ----------
        da : xarray.DataArray
            As for `transform`.
        covariates : optional
            As for `transform`, but never needed. Without them, a sample with the label and the
            scores of a training sample gets that one's. For any other they are averaged over
            their training distribution.
        along : str or sequence of str, optional
            Give the mean squared residual for each label of these dimensions instead. If that
            averages over the variables of a Dataset, each is first divided by its noise.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            On the grid of `da`, with NaN where it or the model has no value. Without `along` it
            is lazy if `da` is, after one read for the scores.
        """
        return residuals(self._record, da, covariates, along)

    def outliers(self, da: Data, covariates: Covariates = None) -> xr.Dataset:
        """Flag samples with extreme scores, or that the model fits badly, from one read.

        The leverage limit is a quantile for Gaussian scores, and is wider if any sample is new.
        The residual limit is the larger of a χ² quantile and 3.5 robust standard deviations above
        the median, in logarithms. Fewer than eight samples are held to twice the model's noise
        instead. Each quantile is set so that a clean training set passes it once in a hundred.

        Parameters
        ----------
        da, covariates
            As for `residuals`.

        Returns
        -------
        xarray.Dataset
            Along the samples: ``leverage`` against the training scores; ``residual``, the sum of
            squares over the ``n_observed`` cells; ``mean_squared_residual``; and ``outlier``, true
            above either limit. The attributes are ``leverage_limit`` and ``residual_limit``, which
            is for the samples with the most cells: those with fewer are held to a lower one.
        """
        return outliers(self._record, da, covariates)

    def core_consistency(self, da: Data, covariates: Covariates = None) -> float:
        """How near the best Tucker core for these factors is to CP's (Bro and Kiers, 2003).

        It is 100 (1 − ‖G − I‖² / rank), for the data less `mean`, with unit loadings. Near 100
        the components do not interact. A fall towards zero or below suggests too high a rank.

        Missing cells are filled from the fit, so many of them raise the value. Where the rank is
        above a mode's length or a component is zero, many cores fit equally. That of least norm is
        taken, as in TLViz, and even a perfect fit then stays below 100.

        Parameters
        ----------
        da, covariates
            As for `residuals`.

        Returns
        -------
        float
        """
        return core_consistency(self._record, da, covariates)

    def to_tensorly(self) -> CPTensor:
        """The pair ``(weights, factors)`` that TensorLy and TLViz take, without `mean`.

        The factors are NumPy arrays in the order of the data's dimensions. The scores carry the
        scale, so the weights are ones. Dimensions that share a factor are flattened into it, and
        NaN loadings become zeros.
        """
        return to_tensorly(self._record.fit, self._record.layout)

    def transform(self, da: Data, covariates: Covariates = None) -> xr.DataArray:
        """The expected scores of samples, given their data and covariates.

        Parameters
        ----------
        da : xarray.DataArray or xarray.Dataset
            Samples on the grid of the training data, matched by label: in any order, with any
            rounding noise, and with the labels that it lacks as missing cells. The dimensions
            that are not modes hold the samples. Dask data is read once, by blocks. Along a smooth
            mode any positions will do. A model of a Dataset takes a Dataset, and `reconstruct`,
            `impute` and `residuals` then give one.
        covariates : optional
            As for the fit. If that named coordinates, None takes the same ones from `da`.
            Where there are none, the scores come from the data alone, with the covariates averaged
            over their training distribution. Having only some of them is an error.

        Returns
        -------
        xarray.DataArray
            Along the samples and ``component``.
        """
        return fitted.transform(self._record, da, covariates)

    def inverse_transform(self, scores: xr.DataArray | ArrayLike) -> xr.DataArray:
        """The arrays that have these scores: the mean plus the components.

        Parameters
        ----------
        scores : xarray.DataArray or array_like
            Along ``component``, where any label that is left out counts as zero, and along any
            dimensions of samples. A plain array has a row for each sample.

        Returns
        -------
        xarray.DataArray
            On the model's grid, and lazy if the training data was.
        """
        return prediction.inverse_transform(self._record, scores)

    def score_samples(self, da: Data, covariates: Covariates = None) -> xr.DataArray:
        """Each sample's log-likelihood. The arguments are `transform`'s, with covariates needed.

        Where samples have their own noise, a training sample has its fitted variance, and a new
        one's is integrated out. With ``on_missing="drop"``, one that lacks a covariate gets NaN.
        """
        return fitted.score_samples(self._record, da, covariates)

    def score(self, da: Data, covariates: Covariates = None) -> float:
        """The total log-likelihood of the samples. The arguments are those of `score_samples`."""
        return float(np.nansum(self.score_samples(da, covariates).values))

    def reconstruct(
        self,
        da: Data | None = None,
        covariates: Covariates = None,
        *,
        fill_unobserved: bool | None = None,
        components: int | Sequence[int] | None = None,
    ) -> Any:
        """The low-rank estimate of samples, plus the mean.

        Parameters
        ----------
        da : xarray.DataArray, optional
            As for `transform`. By default, the training samples.
        covariates : optional
            Those of `da`.
        fill_unobserved : bool, optional
            Whether cells that no training sample had get a value, as in `impute`, or are NaN. By
            default they are NaN where `mean` is, which is if the data was centred.
        components : int or sequence of int, optional
            The labels of the only components to add to the mean.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            Labelled like the data but on the model's whole grid, and lazy if the data was.
        """
        return fitted.reconstruct(self._record, da, covariates, fill_unobserved, components)

    def impute(
        self,
        da: Data,
        covariates: Covariates = None,
        *,
        fill_unobserved: bool = True,
        residuals: Literal["auto"] | bool = "auto",
    ) -> Any:
        """Fill each missing cell with its expected value, given the rest of its sample.

        A wavelength or pixel that has NaN loadings stays missing.

        Parameters
        ----------
        da, covariates
            As for `transform`.
        fill_unobserved : bool
            Also fill the cells that no training sample had, by extending the mean along the
            components. That suits a band of scatter in a spectrum, but not land in ocean data.
        residuals : "auto" or bool
            Along a continuous mode, add what the sample's nearby visits in `da` say of its
            residual, if residuals carried over between the training visits. False gives the
            components alone. True is like "auto", but refuses a model that has not measured that.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            `da` on its own grid, with its observed cells as they were, and lazy if it was.
        """
        return fitted.impute(self._record, da, covariates, fill_unobserved, residuals)

    def predict(
        self, covariates: Covariates = None, *, at: Mapping[str, ArrayLike] | None = None
    ) -> xr.DataArray:
        """The array expected from covariates alone.

        Parameters
        ----------
        covariates : Dataset, DataArray, DataFrame, Series, array or dict
            A row for each sample. A dict of values is one sample, with the other covariates at
            their training means.
        at : mapping, optional
            Positions along smooth modes, in the place of the model's own: ``{"day": [10, 20]}``.
            They can also come with the covariates, in a dict or as a coordinate.

        Returns
        -------
        xarray.DataArray
            Lazy if the training data was.
        """
        return prediction.predict(self._record, covariates, at)

    def sample(
        self,
        covariates: Covariates = None,
        random_state: int | np.random.Generator | None = None,
        *,
        at: Mapping[str, ArrayLike] | None = None,
    ) -> xr.DataArray:
        """Draw from the fitted distribution, with both factor residuals and noise.

        Parameters
        ----------
        covariates : Dataset, DataArray, DataFrame, Series, array or dict
            As for `predict`: each row gives one draw.
        random_state : int or numpy.random.Generator, optional
            The same integer gives the same draws from the same model.
        at : mapping, optional
            As for `predict`.

        Returns
        -------
        xarray.DataArray
            Lazy if the training data was, with the same values each time it is computed.
        """
        return prediction.sample(self._record, covariates, random_state, at)

    def save(
        self,
        path: str | os.PathLike[str],
        overwrite: bool = False,
        *,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Store the whole model, for `xsupcp.load` and for plain xarray.

        After a save that fails or is killed, `xsupcp.load` still reads the previous model.

        Parameters
        ----------
        path : str or path
            A netCDF file if it ends in ``.nc``, else a Zarr store. A local path, or an fsspec URL
            such as ``"s3://bucket/model.zarr"``.
        overwrite : bool
            Replace a model saved there before. Nothing else is ever replaced.
        storage_options : dict, optional
            For the filesystem of a URL, such as its credentials. They are not saved.
        """
        storage.save(self._record, path, overwrite, storage_options)

    def __repr__(self) -> str:
        return display.as_text(self._record)

    def _repr_html_(self) -> str:
        return display.as_html(self._record)

    def _to_state(self) -> dict[str, Any]:
        return pickle_state.to_state(self._record)

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**vars(pickle_state.from_state(state)))

    @property
    def _parameters(self) -> Parameters:
        return self._record.fit.parameters

    def _by_component(self, values: Array, name: str) -> xr.DataArray:
        dim = self._record.layout.component_dim
        return xr.DataArray(values, {dim: np.arange(1, self.rank + 1)}, dim, name)

    def _by_covariate(self, values: Array, name: str) -> xr.DataArray:
        return self._record.layout.label_covariates(values, self._record.coding.names, name)
