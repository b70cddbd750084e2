"""A long table gives what the array of subjects by days gives, at its own rows."""

import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsupcp
from xsupcp.diagnostics.sample_fit import beside_fit
from xsupcp.rank.auto import Chosen

LABS = ["a", "b", "c"]


def study(n=30, seed=0, n_days=300):
    """Shuffled rows, some values missing, and one row without any."""
    rng, ids = np.random.default_rng(seed), np.arange(n).repeat(5)
    day = np.concatenate([rng.choice(n_days, 5, replace=False) for _ in range(n)])
    dose = rng.normal(size=n)
    score = (3 * dose + rng.normal(size=n))[ids] * (1 + day / n_days)
    values = np.outer(score, [1, 0.5, -2]) + rng.normal(0, 0.3, (5 * n, 3))
    values += rng.normal(0, 0.6, (n, 3))[ids]  # Residuals last, so that impute adds them.
    values[::7, 1] = values[3] = np.nan
    table = pd.DataFrame(values, columns=LABS)
    table = table.assign(id=[f"P{i:04d}" for i in ids], day=day, dose=dose[ids])
    return table.assign(arm=np.where(ids % 2, "x", "y")).sample(frac=1, random_state=0)


def long(table):
    return table.to_xarray().set_coords(["id", "day", "dose", "arm"])


def dense(table):
    own = table.groupby("id")[["dose", "arm"]].first().to_xarray()
    return table.set_index(["id", "day"])[LABS].to_xarray().assign_coords(own)


def fit(data, covariates=("dose", "arm"), rank=1, **options):
    return data.supcp.fit(
        covariates, "id", rank, **{"smooth": "day", "n_starts": 1, "tol": 1e-4} | options
    )


def assert_at_rows(found, whole, table):
    assert list(found["index"]) == list(table.index)
    assert list(found["id"]) == list(table["id"])
    assert list(found["day"]) == list(table["day"])
    wanted = whole.sel(id=long(table)["id"].variable, day=long(table)["day"].variable)
    if isinstance(found, xr.Dataset):
        found, wanted = found[LABS].to_dataarray(), wanted.to_dataarray()
    assert_allclose(found, wanted.transpose(*found.dims), rtol=1e-5, atol=1e-7)


TABLE, NEW = study(), study(6, seed=1, n_days=280)
MODEL, DENSE = fit(long(TABLE)), fit(dense(TABLE))


def test_the_fit_is_the_dense_one():
    assert MODEL.log_likelihood == pytest.approx(DENSE.log_likelihood, rel=1e-9)
    xr.testing.assert_allclose(MODEL.scores, DENSE.scores)
    xr.testing.assert_allclose(MODEL.loadings["day"], DENSE.loadings["day"])
    assert MODEL.score(long(TABLE)) == pytest.approx(MODEL.log_likelihood, rel=1e-7)


@pytest.mark.parametrize(
    "name", ["transform", "score_samples", "outliers", "predict_covariates", "core_consistency"]
)
def test_statistics_of_new_subjects_on_new_days(name):
    found, wanted = getattr(MODEL, name)(long(NEW)), getattr(DENSE, name)(dense(NEW))
    xr.testing.assert_allclose(
        *(xr.DataArray(v) if isinstance(v, float) else v for v in (found, wanted))
    )


@pytest.mark.parametrize("name", ["impute", "reconstruct", "residuals"])
@pytest.mark.parametrize("table", [TABLE, NEW], ids=["own", "new"])
def test_results_have_the_rows(name, table):
    found = getattr(DENSE, name)(long(table))
    assert_at_rows(found, getattr(DENSE, name)(dense(table)), table)
    assert set(found.coords) == set(long(table).coords)


def test_nearby_visits_change_what_is_imputed():
    with_them, without = MODEL.impute(long(NEW)), MODEL.reconstruct(long(NEW))
    assert abs(with_them - without)["b"].where(long(NEW)["b"].isnull()).max() > 0.1


def test_columns_may_be_plain_variables_in_any_order_or_missing():
    found = MODEL.impute(NEW[["day", "c", "a", "id", "arm", "dose"]].assign(note="x").to_xarray())
    wanted = DENSE.impute(dense(NEW)[["c", "a"]])
    assert_allclose(found["a"], wanted["a"].sel(id=found["id"], day=found["day"]), rtol=1e-6)
    assert set(found.data_vars) == {"day", "c", "a", "id", "arm", "dose", "note"}


@pytest.mark.parametrize("along", ["id", "day", "variable", ["variable", "day"]])
def test_mean_squared_residuals(along):
    found = MODEL.residuals(long(TABLE), along=along)
    xr.testing.assert_allclose(found, DENSE.residuals(dense(TABLE), along=along))


def test_mean_squared_residuals_by_row():
    found = MODEL.residuals(long(TABLE), along=["id", "day"])
    assert_at_rows(found, DENSE.residuals(dense(TABLE), along=["id", "day"]), TABLE)


def test_tests_and_the_bootstrap():
    xr.testing.assert_allclose(
        MODEL.test(long(TABLE), None, 49), DENSE.test(dense(TABLE), None, 49)
    )
    found, wanted = MODEL.bootstrap(long(TABLE), n=2), DENSE.bootstrap(dense(TABLE), n=2)
    xr.testing.assert_allclose(found.coefficients, wanted.coefficients, rtol=1e-4)


def test_predictions_and_draws_have_the_rows():
    whole = DENSE.predict(dense(NEW))
    for asked in (long(NEW), NEW):
        assert_at_rows(MODEL.predict(asked), whole, NEW)
    assert MODEL.predict(long(NEW), at={"day": [1, 2]}).shape == (6, 2, 3)
    drawn = MODEL.sample(long(TABLE), 0).to_dataset("variable")
    left = MODEL.residuals(drawn.assign_coords(long(TABLE).coords)).to_dataarray()
    ratios = (left**2).mean("index") / MODEL.noise_variance / MODEL.noise_scale["variable"]
    assert ((ratios > 0.5) & (ratios < 1.4)).all()


def test_a_large_grid_that_is_asked_for_is_lazy(monkeypatch):
    monkeypatch.setattr("xsupcp.model.prediction.MOST_DENSE_VALUES", 2000)
    found = MODEL.inverse_transform(MODEL.scores)
    assert found.chunks
    assert_allclose(found, DENSE.reconstruct(), rtol=1e-5, atol=1e-7)


def test_a_saved_model_has_the_rows(tmp_path):
    MODEL.save(tmp_path / "model.nc")
    for model in (xsupcp.load(tmp_path / "model.nc"), pickle.loads(pickle.dumps(MODEL))):
        assert_at_rows(model.reconstruct(), DENSE.reconstruct(), TABLE)
        xr.testing.assert_allclose(model.impute(long(NEW)), MODEL.impute(long(NEW)))


@pytest.mark.parametrize(
    "covariates",
    [
        TABLE[["id", "dose"]],
        TABLE["dose"].sort_index(),
        TABLE["dose"].to_numpy(),
        long(TABLE)["dose"],
        TABLE.groupby("id")["dose"].first(),
    ],
    ids=["frame", "series", "array", "xarray", "by subject"],
)
def test_covariates_by_row_or_by_subject(covariates):
    data = long(TABLE).drop_vars(["dose", "arm"])
    design = fit(data, covariates, rank=0)._record.design
    assert_allclose(design[:, 0], TABLE.groupby("id")["dose"].first())


def test_further_modes_dates_and_a_subject_without_a_covariate():
    rng = np.random.default_rng(0)
    table = TABLE.assign(day=pd.Timestamp("2020") + pd.to_timedelta(TABLE["day"], "D"))
    table.loc[table["id"] == "P0002", "dose"] = np.nan
    eye = xr.DataArray([1.0, 2.0], {"eye": ["l", "r"]})
    rows = long(table).to_dataarray("lab") * eye + rng.normal(0, 0.1, (3, 150, 2))
    whole = rows.drop_vars(["dose", "arm"]).set_index(index=["id", "day"]).unstack()
    whole = whole.assign_coords(dense(table).drop_dims("day").coords)
    options = {"modes": [("lab", "eye"), "day"], "on_missing": "drop"}
    ours, theirs = fit(rows, "dose", **options), fit(whole, "dose", **options)
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, rel=1e-8)
    found = ours.reconstruct(rows.isel(eye=[1, 0]))
    assert found.dims == rows.dims
    assert_at_rows(found, theirs.reconstruct(whole), table)


def test_days_that_all_subjects_share_stay_discrete():
    table = TABLE.assign(day=TABLE.groupby("id").cumcount())
    ours, theirs = fit(long(table), noise=None), fit(dense(table), noise=None)
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, rel=1e-9)
    assert_at_rows(ours.impute(long(table)), theirs.impute(dense(table)), table)


def test_held_out_likelihoods_are_the_dense_ones():
    ours, theirs = (
        each(TABLE).supcp.select_rank("dose", "id", [1], cv=0.3, smooth="day", n_starts=1)
        for each in (long, dense)
    )
    xr.testing.assert_allclose(ours.log_likelihood, theirs.log_likelihood)


def test_a_large_study_has_its_rank_chosen_on_some_subjects(monkeypatch):
    def rule(runner):
        fit = runner.fit(2)
        assert len(fit.scores) < 25
        reverse = replace(fit.parameters, loadings=[v[:, ::-1] for v in fit.parameters.loadings])
        return Chosen(replace(fit, parameters=reverse), None, np.array([0.2, 0.1]))

    for name, value in {"ENOUGH_VALUES": 1, "ENOUGH_UNITS": 15, "PER_COLUMN": 1}.items():
        monkeypatch.setattr(f"xsupcp.rank.fewer_subjects.{name}", value)
    monkeypatch.setattr("xsupcp.rank.auto.by_auto_rule", rule)
    model = fit(long(TABLE), rank="auto")
    assert model.scores.shape == (30, 2)
    assert list(model.replication) == [0.1, 0.2]


def test_nothing_has_the_size_of_subjects_by_days():
    data = long(study(800, n_days=10**5))  # One number for each would take 25 MB.
    tracemalloc.start()
    try:
        fit(data, rank=0, noise=None).impute(data)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 12e6


def test_one_subject_of_a_dataset_is_taken_without_a_copy_of_the_others():
    data = dense(TABLE).reindex(id=[*dense(TABLE)["id"].values, *map(str, range(3000))])
    data = data.drop_vars(["dose", "arm"])
    wanted = beside_fit(MODEL._record, long(TABLE), "P0004", None)
    tracemalloc.start()
    try:
        found = beside_fit(MODEL._record, data, "P0004", None)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < data.nbytes / 2
    for ours, theirs in zip(found[:2], wanted[:2], strict=True):
        xr.testing.assert_allclose(ours, theirs)


def changed(column, value):
    table = TABLE.astype({"day": float})
    table.loc[7, column] = value
    return table


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (changed("id", None), "no 'id' in the rows 7 "),
        (changed("id", " "), "no 'id' in the rows 7 "),
        (changed("day", np.nan), "no 'day' in the rows 7 "),
        (
            changed("day", TABLE["day"][8]),
            "'id' 'P0001' at 'day' .* repeated, in the rows [78], [78]",
        ),
        (changed("dose", 9.0), "'dose' must have one value for each 'id'.*'P0001'"),
    ],
)
def test_slips_are_refused(table, message):
    for call in (fit, MODEL.transform, MODEL.predict):
        with pytest.raises(ValueError, match=message):
            call(long(table))


@pytest.mark.parametrize("form", [long, dense])
@pytest.mark.parametrize(
    ("table", "message"),
    [
        (changed("id", "p0001 "), "'P0001', 'p0001 ' in 'id' differ only by case"),
        (changed("day", 9999), "'day', 9999.0 lies far"),
        (changed("day", -999), "'day', -999.0 lies far"),
    ],
)
def test_doubts_are_named(form, table, message):
    with pytest.warns(xsupcp.InputWarning, match=message):
        fit(form(table), rank=0)


@pytest.mark.parametrize("column", ["id", "day"])
def test_a_row_that_to_xarray_misplaced_is_named(column):
    table = changed(column, np.nan)
    labels = {name: table[name].fillna(table[name].dropna().max()) for name in ("id", "day")}
    with pytest.warns(xsupcp.InputWarning, match=f"no '{column}' in the rows 7"):
        MODEL.transform(dense(table.assign(**labels)), table)
    MODEL.transform(dense(table.drop(7)), table)


def test_what_would_need_the_whole_grid_is_refused():
    with pytest.raises(ValueError, match=r"must be continuous\. For that, leave out anneal"):
        fit(long(TABLE), anneal=3)
    with pytest.raises(ValueError, match="the times in smooth"):
        fit(long(TABLE), smooth=False)
