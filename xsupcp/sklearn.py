"""SupCP as a scikit-learn estimator. It needs the ``sklearn`` extra."""

from collections.abc import Sequence
from math import prod
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.alerts import listing
from xsupcp.blocks.reconstruct import expand
from xsupcp.blocks.source import Source
from xsupcp.core.reads.protocol import together
from xsupcp.core.reads.residuals import without_covariates
from xsupcp.core.reads.scores import posterior
from xsupcp.core.results import Array, Posterior
from xsupcp.covariates.coding import NO_COVARIATES
from xsupcp.covariates.columns import is_numeric
from xsupcp.covariates.frames import as_pandas, with_levels
from xsupcp.covariates.tables import column_of
from xsupcp.inputs import prepare_new
from xsupcp.labels.array_checks import check_dim
from xsupcp.running.options import Options
from xsupcp.workflows.fit import fit

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "xsupcp.sklearn needs scikit-learn 1.6 or later, which comes with the 'sklearn' extra. "
        'In the folder of xsupcp, run: pip install ".[sklearn]"'
    ) from error

__all__ = ["SupCP"]

_STRATIFY_HINT = (
    "To cross-validate with classes, pass cv=StratifiedKFold(5) in place of an integer."
)


class SupCP(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Supervised CP factorization as a transformer, with `y` for the covariates.

    `y` shapes the components in `fit`, but scores come from `X` alone, even in `fit_transform`, so
    no target leaks into a later step. Rows of `y` go with samples by position, whatever their
    labels. Strings, booleans and categoricals are classes. Integers are numbers. A pandas,
    Polars or Arrow table keeps its columns' names and types. NaN and the masked cells of a NumPy
    masked array are missing.

    Since `y` may hold numbers, scikit-learn does not take this for a classifier, and does not
    stratify an integer `cv`. For classes, pass ``cv=StratifiedKFold(5)``, or end a pipeline with a
    classifier. Otherwise samples that are sorted by class leave whole classes out of the fit.

    Parameters
    ----------
    rank : int, "auto" or "likelihood"
    shape : tuple of int, optional
        The shape of a sample, if `X` is flat. Without it, a flat `X` has a single mode.
    sample_dim : str, optional
        For a DataArray, the dimension of the samples. By default the first, which is the one that
        scikit-learn splits in cross-validation.
    **others
        As for ``da.supcp.fit``. The modes of a plain array are ``"mode_1"``, ``"mode_2"``, ...

    Attributes
    ----------
    model_ : SupCPModel
    rank_ : int
    classes_ : ndarray
        Only if `y` was one column of classes.

    Examples
    --------
    >>> pipeline = make_pipeline(SupCP(shape=(6, 11)), LogisticRegression())
    >>> GridSearchCV(pipeline, {"supcp__rank": [2, 4, 6]}).fit(X, y)
    """

    ridge: float | str = "auto"  # for an estimator that was pickled before it had one

    def __init__(
        self,
        rank: int | str = "auto",
        *,
        shape: Sequence[int] | None = None,
        sample_dim: str | None = None,
        modes: Any = None,
        center: bool = True,
        covariance: str = "diagonal",
        method: str = "auto",
        init: Any = "auto",
        n_starts: int | str = "auto",
        anneal: int = 0,
        max_iter: int = Options.max_iter,
        tol: float | str = "auto",
        ridge: float | str = "auto",
        order: str = "total",
        sign: str = "sum",
        nonnegative: Any = False,
        smooth: Any = False,
        sparse: Any = False,
        unimodal: Any = False,
        noise: Any = None,
        weights: Any = None,
        memory_limit: int | str | None = None,
        progress: bool | str = False,
        random_state: Any = 0,
    ) -> None:
        self.rank = rank
        self.shape = shape
        self.sample_dim = sample_dim
        self.modes = modes
        self.center = center
        self.covariance = covariance
        self.method = method
        self.init = init
        self.n_starts = n_starts
        self.anneal = anneal
        self.max_iter = max_iter
        self.tol = tol
        self.ridge = ridge
        self.order = order
        self.sign = sign
        self.nonnegative = nonnegative
        self.smooth = smooth
        self.sparse = sparse
        self.unimodal = unimodal
        self.noise = noise
        self.weights = weights
        self.memory_limit = memory_limit
        self.progress = progress
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to an array with its samples first, or a DataArray. No `y` is probabilistic CP."""
        given = self.get_params(deep=False)
        rank, _, _ = (given.pop(name) for name in ("rank", "shape", "sample_dim"))
        if isinstance(self.random_state, np.random.RandomState):
            given["random_state"] = int(self.random_state.randint(2**31 - 1))
        y = as_pandas(y)
        da, table = self._labelled(X, reset=True), _table(y)
        options = Options.of(given)
        n = len(da)
        p = prod(da.shape[1:])
        try:
            self.model_ = fit(da, table, str(da.dims[0]), rank, options)
        except ValueError as error:
            if 1 in (n, p):  # scikit-learn's estimator checks look for these words
                error.args = (f"{error} X has n_samples={n} and n_features={p}.",)
            elif table is not None and _is_one_class(table):
                error.args = (f"{error} {_STRATIFY_HINT}",)
            raise
        self.rank_ = self._n_features_out = self.model_.rank
        self.n_iter_ = len(self.model_.history)
        self._sample_shape = da.shape[1:] if isinstance(X, xr.DataArray) else _shape(X)[1:]
        self._flat_y = not isinstance(y, xr.Dataset) and len(_shape(y)) == 1
        if hasattr(self, "classes_"):
            delattr(self, "classes_")
        if table is not None and table.shape[1] == 1 and self.model_._record.coding.categories:
            self.classes_, self._class_rows, self._class_counts = np.unique(
                _labels(table), return_index=True, return_counts=True
            )
        return self

    def transform(self, X: Any) -> Array:
        """The expected scores given `X` alone: `y` is averaged over its training distribution."""
        return self._posterior(X).scores / self.model_._record.score_scale

    def inverse_transform(self, X: Any) -> Array:
        """The samples that have the scores `X`, samples first and shaped as in `fit`."""
        check_is_fitted(self)
        record = self.model_._record
        scores = check_array(_unmasked(X), dtype=float, ensure_min_features=0)
        if scores.shape[1] != self.rank_:
            raise ValueError(f"X must hold {self.rank_} scores a sample, not {scores.shape[1]}.")
        layout = record.layout
        values = expand(scores, record.fit.parameters, layout.feature_shape)
        axes = [1 + layout.feature_dims.index(dim) for dim in layout.dims[1:]]
        return values.transpose(0, *axes).reshape(len(scores), *self._sample_shape)

    def predict(self, X: Any) -> Array:
        """The most probable class, or else the estimate of ``model_.predict_covariates``."""
        check_is_fitted(self)
        if not hasattr(self, "classes_"):
            estimate = self.model_.predict_covariates(self._labelled(X))["estimate"].values
            return estimate[:, 0] if self._flat_y else estimate
        record, array = self.model_._record.whitened, self._rows(X)
        designs = (np.tile(record.design[row], (len(array), 1)) for row in self._class_rows)
        results = Source(array).run(
            together([posterior(record.fit.parameters, d) for d in designs])
        )
        likelihoods = np.column_stack([result.log_likelihood - result.cost for result in results])
        return self.classes_[np.argmax(likelihoods + np.log(self._class_counts), axis=1)]

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log-likelihood of the samples, given `y` if there is one.

        To judge `predict` instead, give a search ``scoring="r2"``, or for classes
        ``scoring="accuracy"`` and ``cv=StratifiedKFold(5)``: an integer `cv` is not stratified.
        """
        check_is_fitted(self)
        if y is None or not self.model_._record.coding.covariates:
            found = self._posterior(X)
            return float(np.mean(found.log_likelihood - found.cost))
        table, names = _table(as_pandas(y)), self.model_._record.coding.covariates
        assert table is not None
        if table.shape[1] == len(names) and set(map(str, table.columns)) != set(names):
            table.columns = pd.Index(names)
        if hasattr(self, "classes_") and list(table.columns) == list(names):
            given = pd.Series(_labels(table)).dropna()
            if len(unseen := given[~given.isin(self.classes_)].unique()):
                raise ValueError(
                    f"y has the unseen level {listing(unseen)}: the fit had only "
                    f"{listing(self.classes_)}. {_STRATIFY_HINT}"
                )
        return float(self.model_.score_samples(self._labelled(X), table).mean())

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        return tags

    def _posterior(self, X: Any) -> Posterior:
        check_is_fitted(self)
        record, array = self.model_._record.whitened, self._rows(X)
        parameters, typical_design = without_covariates(
            record.fit.parameters, record.observed_design
        )
        return Source(array).run(posterior(parameters, np.tile(typical_design, (len(array), 1))))

    def _rows(self, X: Any) -> Any:
        return prepare_new(self.model_._record.layout, NO_COVARIATES, self._labelled(X)).array

    def _labelled(self, X: Any, reset: bool = False) -> xr.DataArray:
        """`X` as a DataArray with unlabelled samples first, so that `y` matches by position."""
        if isinstance(X, xr.Dataset):
            raise TypeError(
                "X must be an array, not a Dataset. Use ds.supcp.fit, which gives each variable "
                "its own noise, or pass ds.to_dataarray() with sample_dim."
            )
        if isinstance(X, xr.DataArray):
            if reset:  # A DataArray skips validate_data, so an earlier fit's values would stay.
                for name in {"n_features_in_", "feature_names_in_"} & set(vars(self)):
                    delattr(self, name)
            return self._samples_first(X, reset)
        if self.sample_dim is not None and reset:
            raise ValueError("sample_dim needs a DataArray. Put the samples of an array first.")
        is_lazy = hasattr(X, "dask")
        checks = {} if is_lazy else {"allow_nd": True, "ensure_all_finite": "allow-nan"}
        X = validate_data(self, _unmasked(X), reset=reset, skip_check_array=is_lazy, **checks)
        if reset:
            shape = X.shape[1:] if self.shape is None else tuple(self.shape)
            dims = ("sample", *(f"mode_{k}" for k in range(1, len(shape) + 1)))
        else:
            layout = self.model_._record.layout
            shape, dims = tuple(layout.sizes.values())[1:], layout.dims
        if X.shape[1:] not in (shape, (prod(shape),)):
            raise ValueError(
                f"X has samples of shape {X.shape[1:]}, but the estimator's shape is {shape}. "
                f"Pass samples of that shape, or flat ones of {prod(shape)} values."
            )
        return xr.DataArray(X.reshape(len(X), *shape), dims=dims)

    def _samples_first(self, da: xr.DataArray, reset: bool) -> xr.DataArray:
        dim = str(da.dims[0]) if self.sample_dim is None else self.sample_dim
        check_dim(da, dim, "sample_dim")
        if not reset and self.sample_dim is None:
            modes = self.model_._record.layout.feature_dims
            dim = next((str(other) for other in da.dims if other not in modes), dim)
        da = da.drop_vars([name for name, coord in da.coords.items() if dim in coord.dims])
        da = da.transpose(dim, ...)
        if reset and self.shape is not None and tuple(self.shape) != da.shape[1:]:
            raise ValueError(
                f"shape is {self.shape}, but X is a DataArray with samples of shape "
                f"{da.shape[1:]}. Leave shape out."
            )
        return da


def _is_one_class(table: pd.DataFrame) -> bool:
    if table.shape[1] != 1:
        return False
    column = column_of(table.iloc[:, 0])
    return not is_numeric(column) and len(set(map(str, column))) == 1


def _shape(values: Any) -> tuple[int, ...]:
    return values.shape if hasattr(values, "shape") else np.asarray(values).shape


def _unmasked(values: Any) -> Any:
    """A copy with NaN for masked cells, since scikit-learn and NumPy would drop the mask."""
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        return [_unmasked(row) for row in values]
    if not (np.ma.isMaskedArray(values) and np.ma.is_masked(values)):
        return values
    data = values.data if values.dtype.kind in "iufc" else values.data.astype(object)
    return np.where(values.mask, np.nan, data)


def _labels(table: pd.DataFrame) -> Array:
    """The values of a single column. Older pyarrow cannot convert every dictionary by itself."""
    return np.asarray(with_levels(table.iloc[:, 0].array))


def _table(y: Any) -> pd.DataFrame | None:
    """`y` as columns, without labels on its rows."""
    if y is None:
        return None
    if isinstance(y, xr.Dataset):
        y = pd.DataFrame({name: column_of(each.variable) for name, each in y.data_vars.items()})
    if isinstance(y, pd.DataFrame):
        table = y.reset_index(drop=True)
        table.attrs = {}  # They may describe the index that was just dropped.
        return table
    if isinstance(y, xr.DataArray) and y.ndim == 1:
        y = column_of(y.variable)
    if isinstance(y, pd.Series | pd.api.extensions.ExtensionArray | pd.Index):
        return pd.Series(y).reset_index(drop=True).to_frame("y")
    values = np.asarray(_unmasked(y))
    if values.ndim not in (1, 2):
        raise ValueError(f"y must have a value or a row for each sample, not shape {values.shape}.")
    names = ["y"] if values.ndim == 1 else [f"y{k}" for k in range(values.shape[1])]
    return pd.DataFrame(values, columns=names).infer_objects()
