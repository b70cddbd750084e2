"""Tables as pandas reads them from files."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xsupcp
from xsupcp.inputs import prepare

N = 12


@pytest.fixture(scope="module", params=["integer", "text"])
def table(request):
    ids = np.arange(101, 101 + N)
    return pd.DataFrame(
        {
            "subject": ids if request.param == "integer" else [f"s{i}" for i in ids],
            "age": [30, 41, 25, 67, 52, 38, 49, 71, 33, 58, 44, 62],
            "site": list("bacabcabccab"),
            "smoker": [True, False, False, True] * 3,
        }
    )


@pytest.fixture(scope="module")
def da(table):
    rng = np.random.default_rng(0)
    scores = table.age / 10 + rng.normal(size=N)
    signal = np.einsum("n,i,j->nij", scores, rng.normal(size=5), rng.normal(size=4))
    values = signal + rng.normal(size=signal.shape) / 10
    return xr.DataArray(values, {"subject": table.subject.tolist()}, ("subject", "x", "y"))


@pytest.fixture(scope="module")
def clean(da, table):
    return da.supcp.fit(table.set_index("subject"), rank=1)


@pytest.mark.parametrize("index_col", [None, 0])
@pytest.mark.parametrize("backend", [None, "numpy_nullable", "pyarrow"])
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_messy_files_give_the_clean_model(da, table, clean, tmp_path, suffix, backend, index_col):
    rows = table.astype(object).to_numpy().tolist()[::-1]
    other = [999 if table.subject.dtype.kind == "i" else "s999", None, "z", True]
    rows = [*rows[:4], [None] * 4, other, *rows[4:], [None] * 4, [None] * 4]
    messy = pd.DataFrame(rows, columns=table.columns, dtype=object).assign(**{"": None})
    path = tmp_path / f"table.{suffix}"
    (messy.to_csv if suffix == "csv" else messy.to_excel)(path, index=False)
    options = {"index_col": index_col} | ({"dtype_backend": backend} if backend else {})
    read = (pd.read_csv if suffix == "csv" else pd.read_excel)(path, **options)

    da.supcp.fit(read, rank=1).save(tmp_path / "model")
    model = xsupcp.load(tmp_path / "model")
    assert_allclose(model.coefficients, clean.coefficients)
    assert_allclose(model.transform(da[::2], read), clean.scores[::2], atol=1e-8)
    predicted = model.predict(read.iloc[np.arange(len(read)) != 5])
    xr.testing.assert_allclose(
        predicted.sel(subject=da.subject.values).variable, clean.predict(table).variable
    )


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_only_scale_the_coefficient(da, table, clean, scale):
    read = pd.read_csv(io.StringIO(table.assign(age=table.age * scale).to_csv(index=False)))
    model = da.supcp.fit(read, rank=1)
    assert_allclose(model.scores, clean.scores, rtol=1e-6)
    assert_allclose(model.coefficients[0] * scale, clean.coefficients[0], rtol=1e-6)


def test_empty_rows_are_skipped_where_there_are_no_labels(da, table):
    read = pd.read_csv(io.StringIO(table[["age", "site"]].to_csv(index=False) + ",\n,\n"))
    assert_array_equal(prepare(da.drop_vars("subject"), read, "subject").design[:, 0], table.age)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1,5", "2,5", "3"], "numbers as text.*'1,5'"),
        (["<0.1", "0.5", "0.7"], "numbers as text.*'<0.1'"),
        (["n.d.", "0.5"], "numbers as text.*'n.d.'"),
        (["10", "20"], "numbers as text.*'10'"),
        (["1 200", "3 400"], "numbers as text.*'1 200'"),
        ([f"{i} mg" for i in range(N)], "numbers as text.*mg'"),
        (["low", "high", "n.d."], "missing.*'n.d.'"),
        (["low", "Low", "high"], "'low' and 'Low'"),
        (["low", "low\u00a0", "high"], "case or spaces"),
        (["low", "low\x00", "high"], "case or spaces"),
        ([f"tube{i}" for i in range(N)], "unique IDs.*'tube0'"),
        (["low", None, "high"], "missing.*102"),
    ],
)
def test_ambiguous_columns(da, table, values, message):
    with pytest.raises(ValueError, match=f"'dose'.*{message}"):
        da.supcp.fit(table.assign(dose=values * (N // len(values))), rank=1)


@pytest.mark.parametrize("values", [["+", "-"], ["10 mg", "20 mg"], ["T1", "T2"]])
def test_plain_categories_pass(da, table, values):
    assert prepare(da, table.assign(dose=values * 6), None).design.shape == (N, 5)


@pytest.mark.parametrize(
    ("ours", "theirs", "message"),
    [
        (["a", "b", "c"], ["a", "B", "c"], "'B' in 'subject', where da has 'b'.*case or spaces"),
        (["a", "b", "c"], ["a", "b", "c", "c "], "'c ' in 'subject'.*case or spaces"),
        ([1, 2, 3], ["1", "2", "3"], "'1' in 'subject', where da has 1.*string"),
        (["001", "002", "003"], [1, 2, 3], "1 in 'subject', where da has '001'.*string"),
        ([1, 2, 3], [1, 2, 3, 2], "duplicate labels along 'subject': 2"),
    ],
)
def test_ambiguous_ids(ours, theirs, message):
    da = xr.DataArray(np.eye(3), {"subject": ours}, ("subject", "x"))
    with pytest.raises(ValueError, match=message):
        da.supcp.fit(pd.DataFrame({"subject": theirs, "age": range(len(theirs))}), rank=1)


def test_ids_do_not_become_covariates(da, table):
    with pytest.raises(ValueError, match=r"'Unnamed: 0'.*unique IDs"):
        da.supcp.fit(pd.read_csv(io.StringIO(table.to_csv())), rank=1)
    with pytest.raises(ValueError, match=r"'Subject '.*Rename it to 'subject'"):
        da.supcp.fit(table.rename(columns={"subject": "Subject "}), "subject", rank=1)


def test_a_wrong_separator_is_named(da, table):
    with pytest.raises(ValueError, match="looks like several"):
        da.supcp.fit(pd.read_csv(io.StringIO(table.to_csv(sep=";"))), "subject", rank=1)


def test_a_coordinate_of_a_dataset_is_not_left_out(da, table):
    dataset = table.set_index("subject").to_xarray().set_coords("site")
    with pytest.raises(ValueError, match="'site' as a coordinate"):
        da.supcp.fit(dataset[["age", "site"]], rank=1)
