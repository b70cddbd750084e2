"""Samples with visits of their own along a smooth mode."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import make_interp_spline

import xsupcp
from tests.reference import Counted, assert_same_model, dense, parameters
from xsupcp.running.options import Options
from xsupcp.running.runner import open_runner

PATTERNS = np.array([[0.2, 0.4, 0.4, 0.8], [0.7, 0.1, 0.7, 0.1]])


def signal(days, amounts):
    days, rank = np.asarray(days, float), len(amounts)
    curves = np.column_stack([np.exp(-(((days - 40) / 25) ** 2)), 1 / (1 + np.exp(10 - days / 6))])
    return (curves[:, :rank] * amounts) @ PATTERNS[:rank]


def study(n=40, rank=1, seed=0, effect=2.0, step=0.01):
    """Three to seven visits each, with a noise variance of 0.01, and each sample's amounts."""
    rng, rows = np.random.default_rng(seed), []
    group = np.arange(n) % 2
    amounts = 3 + effect * group[:, None] * [1, -0.5] + rng.normal(0, [0.3, 0.8], (n, 2))
    for sample, own in enumerate(amounts[:, :rank]):
        days = np.unique((rng.uniform(0, 90, rng.integers(3, 8)) / step).round() / (1 / step))
        values = signal(days, own) + rng.normal(0, 0.1, (len(days), 4))
        rows += [(sample, day, *each) for day, each in zip(days, values, strict=True)]
    table = pd.DataFrame(rows, columns=["sample", "day", *"abcd"]).set_index(["sample", "day"])
    da = table.rename_axis(columns="taxon").stack().to_xarray()
    return da.assign_coords(group=("sample", group)), amounts[:, :rank]


def binned(da, days):
    return da.groupby(days).mean().transpose(*da.dims).assign_coords(group=da.group)


def fit(da, rank=1, **options):
    return da.supcp.fit("group", "sample", rank, **{"smooth": "day"} | options)


DA, AMOUNTS = study()
MODEL = fit(DA)


@pytest.mark.parametrize("seed", range(3))
def test_the_effect_and_the_noise_are_found(seed):
    model, days = fit(study(seed=seed)[0]), np.arange(1.5, 89)
    effect = model.predict({"group": 1}, at={"day": days}) - model.predict(
        {"group": 0, "day": days}
    )
    truth = signal(days, [2])
    assert np.linalg.norm(effect - truth) < 0.15 * np.linalg.norm(truth)
    assert model.noise_variance == pytest.approx(0.01, rel=0.2)
    assert "continuous:     day" in repr(model)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"noise": ["taxon", "sample"]},
        {"weights": 1 + DA.day / 30 + (DA.taxon == "b")},
        {"center": False, "covariance": "full"},
        {"sparse": "taxon", "method": "em"},
    ],
    ids=lambda options: " ".join(options),
)
def test_the_likelihood_is_the_dense_one_and_never_falls(options):
    da = study(rank=2)[0]
    da = da.where(np.random.default_rng(0).random(da.shape) > 0.1)
    model = fit(da, 2, **options)
    values, scores = dense(model, da, da.group.values[:, None], options.get("weights", 1))
    assert model.log_likelihood == pytest.approx(values.sum(), rel=1e-9)
    assert model.score(da) == pytest.approx(values.sum(), rel=1e-9)
    assert_allclose(model.scores, scores, atol=1e-6)
    assert np.diff(model.history).min(initial=0) >= 0


def curved_mean(rank):
    """Visits whose mean has the components' own shapes, and is ten times the samples' spread.

    Also their expected values, and the standard deviations of the scores about those.
    """
    rng, days, n = np.random.default_rng(0), np.arange(30.0), 36
    curves = np.exp(-(((days[:, None] - [7, 20][:rank]) / 5) ** 2))
    components = np.einsum("dr,tr->rdt", curves, 0.1 + rng.random((40, rank)))
    group, deviations = np.arange(n) % 2, rng.normal(0, 0.5, (n, rank))
    for level in (0, 1):
        deviations[group == level] -= deviations[group == level].mean(axis=0)
    expected = np.tensordot(5 + group[:, None] * [1, -1][:rank], components, 1)
    values = expected + np.tensordot(deviations, components, 1) + rng.normal(0, 0.1, expected.shape)
    values[rng.random((n, len(days))) > 0.3] = np.nan
    da = xr.DataArray(values, {"day": days, "group": ("sample", group)}, DA.dims)
    return da, expected, deviations.std(axis=0) * np.linalg.norm(components, axis=(1, 2))


@pytest.mark.parametrize("options", [{}, {"noise": "taxon"}, {"ridge": 1e-3}], ids=str)
def test_a_curved_mean_stays_out_of_the_scores(options):
    da, expected, spreads = curved_mean(rank=2)
    model = fit(da, 2, n_starts=2, **options)
    assert np.sqrt(np.mean((model.predict(da) - expected) ** 2)) < 0.05
    assert_allclose(np.sort(np.diag(model.factor_covariance) ** 0.5), np.sort(spreads), rtol=0.1)


def test_the_bootstrap_of_a_curved_mean_is_about_the_estimate():
    da = curved_mean(rank=1)[0]
    bands = fit(da, n_starts=2).bootstrap(da, n=30).loadings["day"]
    assert ((bands["lower"] <= bands["estimate"]) & (bands["estimate"] <= bands["upper"])).all()


def test_scores_can_be_those_of_the_covariates_alone():
    model = fit(DA, covariance="zero", n_starts=1)
    effect = model.predict({"group": 1}) - model.predict({"group": 0})
    assert_allclose(effect.squeeze(), signal(DA.day, [2]), atol=0.4)


def test_constant_variables_change_no_other():
    flat = (0 * DA[:, :, :3] + [0, 0, 7]).assign_coords(taxon=list("xyz"))
    da, noise = xr.concat([DA, flat], "taxon"), ["taxon", "sample"]
    a, b = fit(DA, noise=noise), fit(da, noise=noise)
    found, expected = (model.noise_variance * model.noise_scale["taxon"] for model in (b, a))
    assert_allclose(found[:4], expected, rtol=0.01)
    assert_allclose(b.reconstruct().sel(taxon="z"), 7)
    assert b.log_likelihood == pytest.approx(dense(b, da, da.group.values[:, None])[0].sum())


@pytest.mark.parametrize("n", [40, 260])
def test_a_variable_that_is_measured_daily_leaves_the_others_continuous(n):
    da, amounts = study(n)
    da = binned(da, da.day // 0.4 * 0.4)
    diary = np.stack([signal(da.day, own)[:, 0] for own in amounts])
    da[:, :, 0] = diary + np.random.default_rng(0).normal(0, 0.1, diary.shape)
    model = fit(da.chunk(sample=n // 2, taxon=3, day=100), n_starts=1)
    truth = np.stack([signal(da.day, own) for own in amounts])
    assert np.sqrt(np.mean((model.reconstruct() - truth) ** 2)) < 0.05
    warns = pytest.warns(xsupcp.InputWarning, match="continuous, fit on fewer samples")
    options = Options.of({"smooth": "day", "memory_limit": da.nbytes})
    with warns, open_runner(da, None, "sample", options):
        pass


def test_a_variable_that_few_samples_have_leaves_a_full_grid_as_it_is():
    da = xsupcp.simulate({"sample": 40, "day": 12, "taxon": 4}, 1, 1, random_state=0).data
    da[4:, :, 0] = np.nan
    assert "continuous" not in repr(da.supcp.fit(None, "sample", 1, smooth="day"))


def test_another_mode_can_be_smooth_too():
    band = xr.DataArray(np.sin(np.linspace(0.3, 3, 30)), {"band": np.arange(30.0)})
    da = DA.sel(taxon="d", drop=True) * band
    da += np.random.default_rng(0).normal(0, 0.5, da.shape)
    both, one = (fit(da, smooth=smooth) for smooth in (["day", "band"], "day"))
    misses = [
        np.linalg.norm(m.loadings["band"][:, 0] - band / np.linalg.norm(band)) for m in (both, one)
    ]
    assert misses[0] < 0.7 * misses[1]


@pytest.mark.parametrize("option", [{"anneal": 3}, {"sparse": "day"}], ids=str)
def test_an_option_that_keeps_time_discrete_is_named(option):
    da = binned(DA, DA.day // 4)
    with pytest.warns(xsupcp.InputWarning, match=f"continuous, leave.*{next(iter(option))}"):
        assert "continuous" not in repr(fit(da, tol=1e-4, **option))


def test_the_loading_maximises_the_penalised_likelihood():
    model, days = fit(DA, smooth={"day": 5000.0}, tol=1e-13), DA.day.values
    found, fine = parameters(model), np.linspace(days[0], days[-1], 20001)

    def objective(change):
        curve = found["loadings"][0] + change[:, None]
        bends = np.trapezoid(make_interp_spline(days, curve[:, 0])(fine, 2) ** 2, fine)
        penalty = 5000 * len(days) * np.diff(days).mean() ** 3 * bends / np.sum(curve**2) / 2
        loadings = [curve, found["loadings"][1]]
        return dense(model, DA, DA.group.values[:, None], loadings=loadings)[0].sum() - penalty

    for power in range(4):
        step = 1e-6 * (days / 90) ** power
        assert abs(objective(step) - objective(-step)) / 2e-6 < 0.05


def test_new_days_get_values_from_the_same_curves():
    days = np.array([61.234, 3.456, 30.789, 47.001, 80.003])
    new = xr.DataArray([signal(days, [5.2])], {"sample": [99], "day": days, "taxon": list("abcd")})
    new = new.assign_coords(group=("sample", [1]))
    filled = MODEL.impute(new.where(new.day != 47.001))
    assert_allclose(filled, new, atol=0.1)
    whole = MODEL.reconstruct(new)
    assert whole.sizes["day"] == DA.sizes["day"] + 5
    xr.testing.assert_allclose(whole.sel(day=DA.day), MODEL.inverse_transform(MODEL.transform(new)))
    assert_allclose(MODEL.residuals(new), new - whole.sel(day=days), atol=1e-9)
    assert_allclose(MODEL.predict(new), MODEL.predict({"group": [1]}, at={"day": days}))
    assert MODEL.score(new) > MODEL.score(new + 0.3)
    with pytest.warns(xsupcp.InputWarning, match="'day', 200.*outside"):
        MODEL.predict({"group": 1, "day": [200]})
    with pytest.raises(ValueError, match="'taxon', which is not a smooth mode"):
        MODEL.predict({"group": 1}, at={"taxon": ["e"]})


def test_a_dense_smooth_mode_is_interpolated_too():
    days = np.arange(0, 91, 5)
    values = [signal(days, each) for each in AMOUNTS] + np.random.default_rng(0).normal(
        0, 0.01, (40, 19, 4)
    )
    model = fit(xr.DataArray(values, {"day": days, "group": DA.group}, DA.dims))
    assert "continuous" not in repr(model)
    expected = signal([12.5, 41], AMOUNTS[1::2].mean(axis=0))
    assert_allclose(model.predict({"group": 1, "day": [12.5, 41]}), expected, atol=0.02)


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(5, 30), st.integers(50, 200), st.floats(-6, 6), st.randoms())
def test_chunks_orders_and_units_change_nothing(height, width, power, random):
    other = DA.isel(sample=random.sample(range(40), 40), day=slice(None, None, -1))
    other = other.transpose("taxon", "day", "sample").chunk(sample=height, day=width)
    model = fit(other.assign_coords(day=other.day * 7 + 100) * 10**power)
    found = model.reconstruct().transpose(*DA.dims).sortby("sample", "day").sortby("day")
    assert_allclose(found / 10**power, MODEL.reconstruct(), atol=1e-3)


def test_days_can_be_dates():
    dates = pd.Timestamp("2021-01-01") + pd.to_timedelta(DA.day.values, "D")
    model = fit(DA.assign_coords(day=dates))
    expected = MODEL.predict({"group": 1, "day": [31]})
    assert_allclose(model.predict({"group": 1, "day": ["2021-02-01"]}), expected, atol=1e-4)


@pytest.mark.parametrize("kind", ["plain", "zoned", "date", "noleap"])
def test_whole_days_can_be_dates_of_any_kind(kind):
    da = binned(DA, DA.day.round().astype(int))
    zone = "Asia/Tokyo" if kind == "zoned" else None
    dates = pd.Timestamp("2021-01-01", tz=zone) + pd.to_timedelta(da.day.values, "D")
    if kind == "noleap":
        dates = xr.date_range("2021-01-01", periods=91, calendar="noleap")[da.day.values]
    model = fit(da.assign_coords(day=dates.date if kind == "date" else dates))
    expected = fit(da).predict({"group": 1, "day": [31]})
    assert_allclose(model.predict({"group": 1, "day": ["2021-02-01"]}), expected, atol=1e-4)
    with pytest.raises(ValueError, match="Give positions like its own"):
        model.predict({"group": 1, "day": [31]})


@pytest.mark.parametrize("days", [[np.nan], [3.0, np.inf], ["soon"]])
def test_a_day_that_is_no_position_is_refused(days):
    with pytest.raises(ValueError, match="Give positions like its own"):
        MODEL.predict({"group": 1}, at={"day": days})


@pytest.mark.parametrize("index", [[], ["sample"], ["sample", "day"]])
def test_a_table_of_visits_is_predicted_at_its_days(index):
    table = pd.DataFrame({"sample": [7, 7, 8], "group": [1, 1, 0], "day": [20.5, 3.25, 20.5]})
    found = MODEL.predict(table.set_index(index) if index else table).sel(sample=7, drop=True)
    expected = MODEL.predict({"group": 1}, at={"day": [3.25, 20.5]})
    assert list(found.day) == [3.25, 20.5]
    assert_allclose(found, expected.squeeze(drop=True))


def test_the_array_is_read_twice_whatever_the_iterations():
    store = Counted(DA, (10, -1, -1))
    assert_same_model(fit(store.da), MODEL)
    assert store.reads == 2


def test_the_default_call_finds_the_rank():
    assert fit(study(60, 2, step=8)[0], "auto").rank == 2


def test_visits_with_many_small_components_get_the_rank_that_replicates():
    """Each subject has a level of its own in every variable, as in clinical chemistry."""
    rng, da = np.random.default_rng(0), study(40)[0].sel(taxon="a", drop=True)
    common = (1.2 * rng.normal(size=(40, 1)) + rng.normal(size=(40, 12))) * np.linspace(1, 1.2, 12)
    da = 0 * da + xr.DataArray(common, dims=("sample", "taxon"))
    model = fit(da + rng.normal(0, 0.1, da.shape), "auto", tol=1e-3, n_starts=1)
    assert (model.rank, model.rank_selection.criterion) == (1, "replication")


def test_halves_and_tables():
    da = study(60, 2, step=8)[0]
    table = da.supcp.compare_ranks("group", "sample", [1, 2], smooth="day")
    assert table["held_out"].idxmax() == 2
    assert table["replication"].sel(rank=2) > 0.9
    assert da.supcp.split_half("group", "sample", 2, smooth="day").congruence.min() > 0.9


def test_inference():
    table, intervals = MODEL.summary(), MODEL.bootstrap(DA, n=30)
    assert_allclose(intervals.coefficients["std_error"], table["std_error"], rtol=0.5)
    curve = signal(DA.day, [1])[:, 0]
    ends, curve = intervals.loadings["day"].sel(component=1), curve / np.linalg.norm(curve)
    assert ((ends["lower"] < curve) & (curve < ends["upper"])).mean() > 0.7
    assert MODEL.test(DA, n_permutations=99)["p_value"] == 0.01
    null = study(effect=0)[0]
    assert fit(null).test(null, n_permutations=99)["p_value"] > 0.05


def test_amounts_and_least_squares():
    da, amounts = study(rank=2)
    model = fit(da, 2, nonnegative="all")
    assert min(model.scores.min(), *(each.min() for each in model.loadings.values())) >= 0
    assert np.abs(np.corrcoef(model.scores.T, amounts.T)[:2, 2:]).max(axis=1).min() > 0.85
    plain = DA.supcp.parafac(1, "sample", smooth="day")
    assert plain.mean_squared_error == pytest.approx(0.01, rel=0.2)
    assert_allclose(plain.transform(DA), plain.scores, rtol=1e-6)


def test_a_single_variable_and_an_empty_sample():
    da = DA.sel(taxon="d").where(DA["sample"] != 3)
    model = fit(da)
    effect = model.predict({"group": 1}) - model.predict({"group": 0})
    assert_allclose(effect, signal(DA.day, [2])[:, 3], atol=0.25)
    assert model.score(da) == pytest.approx(model.log_likelihood)


def test_it_is_saved(tmp_path):
    MODEL.save(tmp_path / "model.zarr")
    loaded, asked = xsupcp.load(tmp_path / "model.zarr"), {"group": 1, "day": [17.17]}
    xr.testing.assert_identical(loaded.predict(asked), MODEL.predict(asked))
    assert repr(loaded) == repr(MODEL)
    for _ in range(2):
        assert_same_model(fit(DA, checkpoint=tmp_path / "fit.npz"), MODEL)


def test_refusals():
    with pytest.raises(ValueError, match=r"noise names 'day'.*continuous"):
        fit(DA, noise="day")
    with pytest.raises(MemoryError, match="fewer samples"):
        fit(DA, memory_limit="20kB")
    with pytest.raises(ValueError, match="infinite"):
        fit(DA.where(DA.max() != DA, np.inf))
    doubt = pytest.warns(xsupcp.InputWarning, match="smooth='day'")
    with doubt, pytest.raises(ValueError, match=r"more than one sample.*smooth"):
        fit(DA.where(DA.count("sample") == 1), smooth=False)
