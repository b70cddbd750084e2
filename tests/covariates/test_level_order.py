"""A category keeps its order of levels, whatever carries it."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from tests.covariates.designs import IDS, N, alone, array, learn
from xsupcp.sklearn import SupCP

LEVELS = ("none", "low", "high")
CODES = np.r_[np.resize([2, 0], N // 2), np.resize([1, 2, 0], N // 2)]
DOSE = pd.Categorical.from_codes(CODES, LEVELS, ordered=True)


def dictionary(codes, levels, kind="int8"):
    return pa.DictionaryArray.from_arrays(pa.array(codes, kind), levels, ordered=True)


# The first chunk does not know the middle level.
CHUNKS = pa.chunked_array(
    [dictionary(CODES[: N // 2] // 2, ["none", "high"]), dictionary(CODES[N // 2 :], LEVELS)]
)
ARRAYS = {
    "pandas": DOSE,
    "arrow": pd.arrays.ArrowExtensionArray(dictionary(CODES, LEVELS, "uint32")),
    "chunks": pd.arrays.ArrowExtensionArray(CHUNKS),
    "untidy": pd.arrays.ArrowExtensionArray(dictionary(CODES, [*LEVELS, None, "low"])),
}
CARRIERS = {
    "array": lambda values: values,
    "index": pd.Index,
    "series": lambda values: pd.Series(values, IDS),
    "frame": lambda values: pd.DataFrame({"dose": values}, IDS),
    "dict": lambda values: {"dose": values},
    "dict of an index": lambda values: {"dose": pd.Index(values)},
    "DataArray": lambda values: array(dose=values).dose,
    "Dataset": lambda values: xr.Dataset({"dose": ("subject", values)}),
    "arrow array": pa.array,
    "arrow table": lambda values: pa.table({"subject": list(IDS), "dose": pa.array(values)}),
}


def kinds_for(carrier):
    """A DataArray joins the chunks of its coordinates when it is made."""
    return [kind for kind in ARRAYS if (kind, carrier) != ("chunks", "DataArray")]


@pytest.mark.parametrize(("carrier", "kind"), [(c, k) for c in CARRIERS for k in kinds_for(c)])
def test_of_any_carrier(kind, carrier):
    coding, design = learn(array(), CARRIERS[carrier](ARRAYS[kind]))
    assert list(coding.categories.values()) == [LEVELS]
    assert_array_equal(design, CODES[:, None] == [1, 2])


@pytest.mark.parametrize("kind", kinds_for("DataArray"))
@pytest.mark.parametrize("text", ["dose", "~ dose", "~ C(dose)"])
def test_of_coordinates(kind, text):
    da = array(dose=ARRAYS[kind])
    assert learn(da, text)[0].categories == {"dose": LEVELS}


def test_of_a_coordinate_with_an_index():
    assert learn(array(dose=DOSE).set_xindex("dose"), "dose")[0].categories == {"dose": LEVELS}


@pytest.mark.parametrize("kind", ARRAYS)
def test_of_an_index_that_a_formula_reads(kind):
    table = pd.DataFrame({"subject": IDS}, pd.Index(ARRAYS[kind], name="dose"))
    assert learn(array(), table, formula="~ dose")[0].categories == {"dose": LEVELS}


def test_of_a_level_of_a_multiindex():
    index = pd.MultiIndex.from_arrays([DOSE, range(N)], names=["dose", "run"])
    coords = xr.Coordinates.from_pandas_multiindex(index, "subject")
    da = array().drop_vars("subject").assign_coords(coords)
    for covariates in ("dose", da.dose):
        assert learn(da, covariates)[0].categories == {"dose": LEVELS}


def test_chunks_that_disagree_follow_the_first():
    chunks = [dictionary(CODES[:12], LEVELS), dictionary(2 - CODES[12:], LEVELS[::-1])]
    assert_array_equal(learn(array(), pa.chunked_array(chunks))[1], CODES[:, None] == [1, 2])


def test_a_null_is_missing():
    values = pd.arrays.ArrowExtensionArray(dictionary([None, *CODES[1:]], LEVELS))
    with pytest.raises(ValueError, match=r"'dose' is missing.*'S0'"):
        learn(array(), {"dose": values})


@pytest.mark.parametrize("values", [*ARRAYS.values(), pl.Series(list(DOSE), dtype=pl.Enum(LEVELS))])
def test_a_formula_compares_levels_in_their_order(values):
    coding, design = learn(array(), {"dose": values}, formula="~ I(dose >= 'low')")
    assert_array_equal(design[:, 0], CODES >= 1)
    assert_array_equal(alone(coding, {"dose": list(LEVELS)})[:, 0], [0, 1, 1])
    with pytest.raises(ValueError, match="'huge' is not among the levels"):
        alone(coding, {"dose": "huge"})


@pytest.mark.parametrize("carrier", [each for each in CARRIERS if "dict" not in each])
def test_in_the_estimator(carrier):
    X, y = array().values, CARRIERS[carrier](ARRAYS["arrow"])
    y = y.select(["dose"]) if isinstance(y, pa.Table) else y
    fitted = SupCP(1, n_starts=1, tol=1e-2).fit(X, y)
    assert list(fitted.model_._record.coding.categories.values()) == [LEVELS]
    assert fitted.score(X, y) == pytest.approx(fitted.score(X, list(DOSE)))
