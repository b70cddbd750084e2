import pickle
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from tests.model.test_effects import KINDS, fit, study
from xsupcp import InferenceWarning
from xsupcp.inference import effect_intervals
from xsupcp.inference.bootstrap_intervals import interval
from xsupcp.inference.contrasts import Contrast
from xsupcp.inference.effect_intervals import Draws
from xsupcp.inference.refits import Resamples


@pytest.mark.parametrize("kind", ["plain", "uneven", "merged", "nonnegative"])
def test_the_spread_is_that_of_whole_fits_to_the_same_resamples(kind, monkeypatch):
    drawn, counts = {}, Resamples.counts
    monkeypatch.setattr(Resamples, "counts", lambda self, k: drawn.setdefault(k, counts(self, k)))
    change, options = KINDS[kind]
    da = change(study())
    da = da * xr.DataArray([1, 5 if kind == "uneven" else 1, 1, 1], dims="band")
    model = fit(da, **options)
    found = model.bootstrap(da, n=4).effects
    resamples = [da.isel(sample=np.repeat(np.arange(40), each)) for each in drawn.values()]
    refits = [fit(each, init=model, **options).effects() for each in resamples]
    expected = np.std(refits, axis=0, ddof=1) * np.sqrt(40 / 39)
    np.testing.assert_allclose(found["std_error"], expected, atol=0.05 * expected.mean(), rtol=0.1)


@pytest.mark.parametrize("kind", ["dataset", "visits", "lazy", "masked"])
def test_intervals_are_labelled_like_the_effects_and_hold_them(kind):
    change, options = KINDS[kind]
    data = change(study())
    model = fit(data, **options)
    found, effects = model.bootstrap(data, n=10).effects, model.effects().compute()
    assert list(found) == ["lower", "upper", "std_error"]
    xr.testing.assert_equal(found["lower"].isnull(), effects.isnull())
    middle = (found["lower"] + found["upper"]) / 2
    assert not (abs(middle - effects) > 2 * found["std_error"]).any()


def test_large_resamples_give_way_to_the_same_intervals(monkeypatch):
    da = study()
    model = fit(da, "~ age * site", modes=[("day", "band")])
    whole = pickle.loads(pickle.dumps(model.bootstrap(da, n=30)))
    monkeypatch.setattr(effect_intervals, "MOST_KEPT", 0)
    small = pickle.loads(pickle.dumps(model.bootstrap(da, n=30)))
    assert len(pickle.dumps(small)) < len(pickle.dumps(whole))
    for asked in (None, "age", "site"):
        xr.testing.assert_allclose(small.effects_of(asked), whole.effects_of(asked))
    ten = whole.effects_of({"age": [30, 40], "site": "b"})["upper"][0]
    np.testing.assert_allclose(ten, 10 * whole.effects_of("age")["upper"][1])
    with pytest.raises(ValueError, match="too large to keep"):
        small.effects_of({"age": [30, 40]})


def test_a_level_with_one_sample_spoils_only_its_own_interval():
    da = study()
    da = da.assign_coords(site=da.site.where(da.sample > 0, "d"))
    with pytest.warns(InferenceWarning, match=r"site\[d\]"):
        found = fit(da).bootstrap(da, n=60)
    lacks = found.effects["lower"].isnull().any(["day", "band"])
    assert lacks.values.tolist() == [False, False, False, True]


def test_the_resamples_effects_never_exist_whole():
    rng = np.random.default_rng(0)
    loadings, coefficients = list(rng.normal(size=(2, 200, 2, 200))), rng.normal(size=(200, 1, 2))
    draws = Draws(loadings, coefficients, np.zeros((200, 1), bool), None, 50, 50, np.array([50]))
    tracemalloc.start()
    draws.ends([Contrast("x", "x", "x", np.zeros(1), np.ones(1))])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * 8 * 200**2


def test_the_ends_are_numpys_percentiles_widened_by_students_t():
    draws = np.random.default_rng(0).normal(size=(50, 3))
    draws[:5, 1] = draws[:20, 2] = np.nan
    lower, upper, error = interval(draws, 10, 10)
    low, middle, high = np.nanquantile(draws, [0.025, 0.5, 0.975], axis=0, method="weibull")
    wider = stats.t.ppf(0.975, 10) / stats.norm.ppf(0.975)
    expected = [middle + wider * (low - middle), middle + wider * (high - middle)]
    expected = np.array([*expected, np.nanstd(draws, axis=0, ddof=1)]) * [1, 1, np.nan]
    np.testing.assert_allclose([lower, upper, error], expected)
