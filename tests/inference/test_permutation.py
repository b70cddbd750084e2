import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xsupcp
from tests import datasets
from tests.inference.trials import by_visit, least_squares_scores, trial
from tests.reference import Counted
from xsupcp.core.reads import features


@pytest.fixture(scope="module")
def fitted():
    da = trial(effect=4)
    return da, da.supcp.fit(["arm", "age", "day"], "sample", 2, groups="patient")


def test_an_effect_is_found_in_its_term_and_its_component(fitted):
    da, model = fitted
    table = model.test(da)
    assert table["term"].values.tolist() == ["arm", "age", "day"]
    assert table["component_p_value"].dims == ("term", "component")
    assert (table["unit"] == "patient").all()
    np.testing.assert_array_equal(table["p_value"] < 0.01, [True, False, False])
    np.testing.assert_array_equal(table["component_p_value"] < 0.01, [[0, 1], [0, 0], [0, 0]])


def test_one_clear_component_has_the_p_value_of_its_t_test():
    da = trial(1, alike=0)
    model = da.supcp.fit(["age", "day"], "sample", 1)
    found = model.test(da, n_permutations=9999)["component_p_value"]
    np.testing.assert_allclose(found, model.summary()["p_value"], atol=0.02)


def test_components_are_adjusted_as_by_the_largest_correlation():
    da = trial(2, alike=0, trend=0.3)
    model = da.supcp.fit(["day"], "sample", 2)
    scores, rng = least_squares_scores(model, da), np.random.default_rng(0)

    day = da["day"].values - da["day"].values.mean()

    def largest(signs):
        return np.abs(np.corrcoef(signs * day, scores)[0, 1:]).max()

    flipped = [largest(rng.choice([-1, 1], len(day))) for _ in range(4000)]
    expected = np.mean(flipped >= largest(1))
    found = model.test(da, n_permutations=3999)["component_p_value"].min()
    assert 0.01 < expected < 0.9
    assert found == pytest.approx(expected, abs=0.03)


def test_an_effect_outside_the_components_is_found():
    da = trial(alike=0, effect=4)
    table = da.supcp.fit(["age"], "sample", 1).test(da)
    assert table["p_value"].item() > 0.05
    da[:, 0, :2] += 2 * da["age"].values[:, None] * [1, -0.5]
    table = da.supcp.fit(["age"], "sample", 1).test(da)
    assert table["p_value"].item() == 0.001
    assert table["component_p_value"].item() > 0.05


def test_a_term_is_adjusted_for_its_confounder():
    da = trial(alike=0, trend=3)
    da["dose"] = da["day"] + np.random.default_rng(1).normal(0, 0.5, len(da))
    assert da.supcp.fit(["dose"], "sample", 2).test(da)["p_value"].item() == 0.001
    dose, day = da.supcp.fit(["dose", "day"], "sample", 2).test(da)["p_value"]
    assert day == 0.001
    assert dose > 0.01


def test_levels_and_spline_columns_are_one_term():
    da = trial(alike=0, trend=2)
    model = da.supcp.fit("~ C(day) + bs(age, df=4)", "sample", 2)
    assert len(model.coefficients) == 7
    np.testing.assert_array_equal(model.test(da)["p_value"] < 0.01, [True, False])


@pytest.mark.parametrize("case", ["groups", "dimensions", "too high a rank"])
@pytest.mark.filterwarnings("ignore::xsupcp.ConvergenceWarning", "ignore::xsupcp.DegeneracyWarning")
def test_null_p_values_are_uniform(case):
    found, options = [], {"n_starts": 1, "tol": 1e-5}
    for seed in range(25):
        da = trial(seed, alike=0.0 if "rank" in case else 0.9)
        if case == "dimensions":
            da = by_visit(da)
            model = da.supcp.fit(["arm", "age"], ["subject", "visit"], 2, **options)
        elif case == "groups":
            model = da.supcp.fit(["arm", "day"], "sample", 2, groups="patient", **options)
        else:
            model = da.supcp.fit(["arm", "age"], "sample", 3, serial=False, **options)
        table = model.test(da, n_permutations=99)
        found.append([table["p_value"], table["component_p_value"].min("component")])
    assert (np.mean(np.less_equal(found, 0.05), axis=(0, 2)) <= 0.12).all()
    np.testing.assert_allclose(np.mean(found, axis=(0, 2)), 0.5, atol=0.12)


def test_sex_affects_the_ratings_of_parents():
    da = xr.load_dataarray(datasets.locate("studies/kojima.nc"))
    assert da.supcp.fit(["sex"], "sample", 2).test(da)["p_value"].item() <= 0.01


@settings(max_examples=6)
@given(st.integers(7, 80), st.integers(2, 6), st.permutations(["sample", "nm", "band"]))
def test_chunks_and_the_order_of_dimensions_change_nothing(fitted, rows, cells, dims):
    da, model = fitted
    counted = Counted(da.transpose(*dims), [{"sample": rows, "nm": cells}.get(d, -1) for d in dims])
    found = model.test(counted.da, n_permutations=99)
    xr.testing.assert_allclose(found, model.test(da, n_permutations=99), atol=0.011)
    assert counted.reads <= 5


def test_units_change_nothing(fitted):
    da, model = fitted
    scaled = (1e-9 * da).assign_coords(age=da["age"] * 1e6 + 5)
    other = scaled.supcp.fit(["arm", "age", "day"], "sample", 2, groups="patient")
    xr.testing.assert_allclose(other.test(scaled), model.test(da), atol=0.003)


def test_missing_cells_and_empty_samples():
    da = trial(effect=4)
    da = da.where(np.random.default_rng(0).random(da.shape) > 0.2).where(da["sample"] % 9 > 0)
    table = da.supcp.fit(["arm", "age"], "sample", 2, groups="patient").test(da)
    np.testing.assert_array_equal(table["component_p_value"] < 0.01, [[0, 1], [0, 0]])


def test_large_data_is_hashed_and_still_shows_an_effect_outside(monkeypatch):
    monkeypatch.setattr(features, "MOST_VALUES", 1)
    da = trial(alike=0)
    da[:, 0, :2] += 2 * da["age"].values[:, None] * [1, -0.5]
    table = da.supcp.fit(["age"], "sample", 1).test(da)
    assert table.attrs["hashed_to"] == features.FEWEST_BUCKETS
    assert table["p_value"].item() == 0.001


def test_covariates_that_came_as_an_array_are_remembered_for_the_training_samples_only():
    da = trial(alike=0, trend=2)
    day, bare = da["day"].values, da.reset_coords(drop=True)
    model = bare.supcp.fit(day, "sample", 2)
    xr.testing.assert_identical(model.test(bare), model.test(bare, day))
    with pytest.raises(ValueError, match="Pass them as covariates"):
        model.test(trial(1).reset_coords(drop=True))


def test_bad_calls_name_their_cause(fitted):
    da, model = fitted
    with pytest.raises(ValueError, match="n_permutations"):
        model.test(da, n_permutations=0)
    with pytest.raises(ValueError, match="progress"):
        model.test(da, progress="yes")
    with pytest.raises(ValueError, match="'arm' is constant"):
        model.test(da[da["arm"].values])
    with pytest.raises(ValueError, match="without covariates"):
        da.supcp.fit(None, "sample", 1).test(da)


def test_a_term_of_a_few_visits_says_that_it_has_little_power():
    da = by_visit(trial(trend=2))
    with pytest.warns(xsupcp.InferenceWarning, match="groups="):
        da.supcp.fit(["day"], ["subject", "visit"], 2).test(da)
    model = da.supcp.fit(["day"], ["subject", "visit"], 2, groups="subject")
    assert model.test(da)["p_value"].item() == 0.001
