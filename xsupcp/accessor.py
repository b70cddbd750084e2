"""``DataArray.supcp`` and ``Dataset.supcp``: the entry point."""

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import wraps
from typing import Any, Literal

import xarray as xr

from xsupcp.covariates.tables import Covariates
from xsupcp.labels.layout import Mode
from xsupcp.labels.noise_options import DatasetNoise
from xsupcp.labels.samples import unfold
from xsupcp.labels.variables import VARIABLE, Data, stacked
from xsupcp.model.cp import CPModel
from xsupcp.model.rank_selection import RankSelection
from xsupcp.model.split_half import SplitHalf
from xsupcp.model.supcp import SupCPModel
from xsupcp.rank.select import compare_ranks, select_rank
from xsupcp.running.options import Options, RandomState
from xsupcp.workflows.fit import fit, parafac
from xsupcp.workflows.split_half import split_half

ModeNames = Mode | Sequence[Mode]


@xr.register_dataarray_accessor("supcp")
class SupCPAccessor:
    """Supervised CP factorization of a DataArray, as ``da.supcp``, or a Dataset's variables."""

    def __init__(self, da: Data) -> None:
        self._da = da

    def fit(
        self,
        covariates: Covariates = None,
        sample_dim: str | Sequence[str] | None = None,
        rank: int | Literal["auto", "likelihood"] = "auto",
        *,
        formula: str | None = None,
        on_missing: Literal["raise", "drop"] = "raise",
        modes: Sequence[str | Sequence[str]] | None = None,
        groups: str | None = None,
        serial: str | Literal[False] = "auto",
        center: bool = True,
        covariance: Literal["diagonal", "full", "zero"] = "diagonal",
        method: Literal["auto", "em"] = "auto",
        init: Literal["auto", "random", "cp"] | SupCPModel | CPModel = "auto",
        n_starts: int | Literal["auto"] = "auto",
        anneal: int = 0,
        max_iter: int = Options.max_iter,
        tol: float | Literal["auto"] = "auto",
        ridge: float | Literal["auto"] = "auto",
        order: Literal["total", "residual", "covariates"] = "total",
        sign: Literal["sum", "first"] = "sum",
        nonnegative: bool | ModeNames = False,
        smooth: bool | ModeNames | Mapping[Mode, float | None] = False,
        sparse: bool | ModeNames | Mapping[Mode, float | None] = False,
        unimodal: bool | ModeNames = False,
        noise: ModeNames | None = None,
        weights: xr.DataArray | str | None = None,
        memory_limit: int | str | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        storage_options: Mapping[str, Any] | None = None,
        progress: bool | Literal["auto"] = "auto",
        random_state: RandomState = 0,
    ) -> SupCPModel:
        """Fit the SupCP model by maximum likelihood.

        Each sample is a sum of rank-one components plus white noise, and its scores on them are
        a linear function of its covariates plus a Gaussian residual (Lock and Li, 2018). NaN
        marks a missing cell: the likelihood is that of the observed ones.

        Parameters
        ----------
        covariates : optional
            The name or names of coordinates; a DataArray, Dataset, DataFrame or Series, matched
            to the samples by label; an array, matched by position; or a formula over
            coordinates, such as ``"~ age * site"``. Strings, booleans and categoricals are
            dummy-coded. None gives probabilistic CP.
        sample_dim : str or sequence of str, optional
            The dimension of the samples, or several, such as ``["subject", "visit"]``: each
            combination is then a sample, and one that was not measured is all NaN.
            May be left out when the covariates settle it. In a long table, with a row for each
            visit, it names the coordinate of the subjects, and `smooth` that of the times.
            Results that are shaped like the data then have the table's rows.
        rank : int, "auto" or "likelihood"
            The number of components, from 0. "likelihood" is the rank that gives held-out samples
            the highest likelihood. "auto" is that rank if it leaves white noise, which real data
            seldom does, and otherwise the highest whose components come back in random halves of
            the samples. If none does, it is a small rank, with a `RankWarning`.
        formula : str, optional
            A formula over the table that `covariates` holds, such as ``"~ age * site"``.
        on_missing : {"raise", "drop"}
            With "drop", samples that lack a covariate stay out of the fit, and get their scores
            from their data alone.
        modes : sequence, optional
            By default each other dimension is a mode. ``[("y", "x"), "band"]`` makes one mode of
            two dimensions. A single mode is SupSVD, whose loadings are orthonormal.
        groups : str, optional
            For repeated measures: the coordinate or sample dimension whose values are the
            independent units, such as patients. The likelihood stays the same. Standard errors,
            folds, halves, permutations and the bootstrap take each group as a whole.
        serial : str or False
            The coordinate along which neighbouring samples may be correlated, such as a time or
            the order of a run. "auto" is the samples' coordinate of dates or durations, if they
            have one. Where the residuals show such a correlation, standard errors, tests and the
            bootstrap take blocks of neighbours as the independent units. False never does.
        center : bool
            Subtract the means over samples from data and covariates. If False, nothing is
            subtracted and the first categorical keeps all its levels.
        covariance : {"diagonal", "full", "zero"}
            The form of the covariance of the scores' residuals. "zero" is tensor-response
            regression.
        method : {"auto", "em"}
            The fast solver, or the paper's EM algorithm, which reads the data every iteration.
        init : {"auto", "random", "cp"}, SupCPModel or CPModel
            Where the starts begin. "cp" is a least-squares fit. A model gives its loadings, and
            settles the rank.
        n_starts : int or "auto"
            "auto" tries a few, and searches on only if they leave doubt.
        anneal : int
            How many of each start's first iterations have noise added to their scores.
        max_iter : int
            The most iterations. Reaching it gives a `ConvergenceWarning`.
        tol : float or "auto"
            The fit has converged when an iteration gains less than this in log-likelihood per
            value, whatever the data's units, or another read would gain less than ten times this.
            "auto" is 1e-9. With it, a large fit whose residual is not white also ends when a read
            adds less than about 0.0001 to the explained share.
        ridge : float or "auto"
            Add this times the components' sums of squares to the residual's while the loadings
            are fitted, which keeps components from cancelling each other. "auto" does so only if
            they would, and the residual is not white. 0 is the paper's estimator, and what "auto"
            means with ``method="em"``. ``model.options`` reports the strength that was used.
        order : {"total", "residual", "covariates"}
            The variance of the scores by which components are sorted, largest first. With `noise`
            or `weights`, it is in units of the noise.
        sign : {"sum", "first"}
            Whether each loading's sum or its first entry is made positive.
        nonnegative : bool, "all", or names of modes and of the samples' dimension
            Keep these from being negative. True is the loadings of every mode, and "all" the
            scores too. Such scores are amounts: the data is then not centred, and ``center``
            gives them an intercept instead. They need the default ``covariance``, ``method`` and
            ``anneal``.
        unimodal : bool or names of modes
            Modes whose loadings are non-negative and have one peak along their coordinate, as an
            emission spectrum does. Such a mode cannot also be smooth or sparse.
        smooth, sparse : bool, names of modes, or a mapping from them to strengths
            Penalise the loadings' second derivative along their coordinates, or their absolute
            sum. Strengths have no units. Those not given are chosen from the data, and
            ``model.options`` reports them.
        noise : names of dimensions, optional
            Each position of these gets a noise variance of its own, as ``model.noise_scale``
            shows. Naming the samples' dimension makes the fit robust to bad samples. Loadings
            stay in the data's units.
        weights : DataArray or str, optional
            Known precisions along any dimensions but the samples', or the name of a coordinate
            that holds them. A cell's noise variance is divided by its weight, and zero leaves the
            cell out.
        memory_limit : int or str, optional
            A budget for the solver's own state, such as "2GiB". A leaner solver takes over to
            keep within it, and a job that cannot is refused before any read.
        checkpoint : str or path, optional
            A file that is written before each pass but the first, and at the end: a local path, or
            an fsspec URL such as ``"s3://bucket/fit.npz"``. The same call resumes from it.
        storage_options : dict, optional
            For the filesystem of a `checkpoint` at a URL, such as its credentials. Neither the
            model nor the checkpoint keeps them.
        progress : bool or "auto"
            "auto" shows a bar on long work in a terminal or notebook.
        random_state : int, numpy.random.Generator or None
            Seeds the starts and the folds. The same call gives the same model.

        Returns
        -------
        SupCPModel

        Examples
        --------
        >>> model = da.supcp.fit(covariates=["age", "site"], sample_dim="individual")
        >>> model.loadings["emission"].sel(component=1)
        """
        keywords = dict(locals())
        for name in ("self", "covariates", "sample_dim", "rank"):
            del keywords[name]
        return fit(self._da, covariates, sample_dim, rank, Options.of(keywords))

    def select_rank(
        self,
        covariates: Covariates = None,
        sample_dim: str | Sequence[str] | None = None,
        ranks: Iterable[int] | None = None,
        *,
        cv: int | float | str | None = None,
        criterion: Literal["likelihood", "replication", "prediction"] = "likelihood",
        **fit_options: Any,
    ) -> RankSelection:
        """Choose a rank by one rule: held-out likelihood, replication, or prediction of covariates.

        Each fold is centred on its training samples alone. Folds and ranks share their reads.
        A `RankWarning` says if the choice is 0 or the highest rank tried, or nothing replicates.

        Parameters
        ----------
        covariates, sample_dim
            As for `fit`.
        ranks : iterable of int, optional
            By default, rising ranks up to 50, until higher ones have stopped gaining.
        cv : int, float or str, optional
            A number of folds, a test fraction, "loo" to leave one out, or the name of a
            coordinate or sample dimension whose groups are left out in turn. By default five
            folds, or one for each sample if there are fewer.
        criterion : {"likelihood", "replication", "prediction"}
            "replication" takes the highest rank at which every loading has a congruence of 0.9
            between two halves of the samples, in the median of several splits. It takes no `cv`.
            "prediction" takes the rank that best estimates held-out samples' covariates from
            their data, which is often higher than one that can be interpreted. Every covariate
            counts alike, whatever its units.
        **fit_options
            As for `fit`.

        Returns
        -------
        RankSelection
        """
        options = Options.of(fit_options)
        return select_rank(self._da, covariates, sample_dim, ranks, cv, criterion, options)

    def compare_ranks(
        self,
        covariates: Covariates = None,
        sample_dim: str | Sequence[str] | None = None,
        ranks: Iterable[int] = range(1, 7),
        **fit_options: Any,
    ) -> xr.Dataset:
        """Fit several ranks, and tabulate the evidence by which to choose one yourself.

        Parameters
        ----------
        covariates, sample_dim
            As for `fit`.
        ranks : iterable of int
        **fit_options
            As for `fit`, but for ``checkpoint`` and a model as ``init``.

        Returns
        -------
        xarray.Dataset
            Along ``rank``: ``explained``, the share of the sum of squares about the model's
            ``mean``; ``held_out`` and ``replication``, the two criteria of `select_rank`;
            ``core_consistency``; and ``degenerate``, whether components cancel. What a rank does
            not have is NaN. Its ``plot()`` draws them all.

        Examples
        --------
        >>> table = da.supcp.compare_ranks("severity", "sample", range(1, 8))
        >>> table.to_dataframe()
        >>> table.plot()
        """
        return compare_ranks(self._da, covariates, sample_dim, ranks, Options.of(fit_options))

    def split_half(
        self,
        covariates: Covariates = None,
        sample_dim: str | Sequence[str] | None = None,
        rank: int | None = None,
        *,
        n_splits: int = 1,
        by: str | None = None,
        **fit_options: Any,
    ) -> SplitHalf:
        """Fit two halves of the samples, and compare their components.

        Components that are real come back in both. Each level of a category is shared out
        between the halves, so it needs two samples. The fits share their reads.

        Parameters
        ----------
        covariates, sample_dim
            As for `fit`. The halves' models have several sample dimensions stacked into one.
        rank : int
            Required.
        n_splits : int
            How many times to draw halves.
        by : str, optional
            A coordinate along the samples, or one of their dimensions. Samples that share a value
            stay together. So two values, such as two sites, are the two halves.
        **fit_options
            As for `fit`, but for ``checkpoint`` and a model as ``init``. ``random_state`` also
            draws the halves.

        Returns
        -------
        SplitHalf
        """
        return split_half(
            self._da, covariates, sample_dim, rank, n_splits, by, Options.of(fit_options)
        )

    def parafac(self, rank: int, sample_dim: str | Sequence[str], **fit_options: Any) -> CPModel:
        """Fit a CP factorization by least squares, with the solver and the reads of `fit`.

        Parameters
        ----------
        rank : int
        sample_dim : str or sequence of str
            The dimension whose factor takes the scale, and along which the data is read.
        **fit_options
            As for `fit`, but for ``covariance``, ``method``, ``order`` and those of
            covariates. Here ``center`` is False and ``ridge`` is 0, unless they are given.

        Returns
        -------
        CPModel
        """
        return parafac(self._da, rank, sample_dim, fit_options)

    def unfold(self, dim: str) -> xr.DataArray:
        """The matrix with a row for each index of `dim`, and the other dimensions stacked.

        Parameters
        ----------
        dim : str

        Returns
        -------
        xarray.DataArray
            Lazy on Dask data. The columns are along ``cell``, the last dimension fastest, with a
            MultiIndex that ``unstack`` undoes.
        """
        return unfold(stacked(self._da), dim)


@xr.register_dataset_accessor("supcp")
class DatasetAccessor(SupCPAccessor):
    """The same methods on a Dataset, as ``ds.supcp``. Its variables become the mode ``variable``.

    They must share their dimensions, but for those that are named as covariates or groups. Each has
    its own noise variance, so that their units do not matter, whatever else ``noise`` names. With
    ``noise=None`` they share one.
    """


def _with_noise_by_variable(method: Any) -> Any:
    @wraps(method)
    def call(*arguments: Any, noise: Any = VARIABLE, **options: Any) -> Any:
        return method(*arguments, noise=DatasetNoise(noise), **options)

    return call


for _name in ("fit", "select_rank", "compare_ranks", "split_half", "parafac"):
    setattr(DatasetAccessor, _name, _with_noise_by_variable(getattr(SupCPAccessor, _name)))
