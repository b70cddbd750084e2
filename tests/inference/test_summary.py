from functools import partial

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.linalg import sqrtm

import xsupcp
from tests.inference.trials import A, B, by_visit, least_squares_scores, trial
from tests.reference import example
from xsupcp.inference.summary import holm


@pytest.mark.parametrize("method", ["auto", "em"])
def test_summary_is_the_regression_of_least_squares_scores(method, tmp_path):
    da, arm = trial(alike=0)[:25], np.arange(25) % 3 == 0
    model = da.supcp.fit(arm * 1e-6, "sample", 2, method=method, tol=1e-13)
    model.save(tmp_path / "model.zarr")
    xr.testing.assert_identical(xsupcp.load(tmp_path / "model.zarr").summary(), model.summary())
    # Satterthwaite's degrees of freedom, for arms that vary alike.
    sizes = np.bincount(arm)
    freedom = np.sum(1 / sizes) ** 2 / np.sum(1 / (sizes**2 * (sizes - 1)))
    for component, values in enumerate(least_squares_scores(model, da), 1):
        welch = stats.ttest_ind(values[arm], values[~arm], equal_var=False).statistic
        slope = 1e6 * (values[arm].mean() - values[~arm].mean())
        error, row = slope / welch, model.summary().sel(component=component).squeeze()
        reach, p_value = stats.t(freedom).ppf(0.975) * error, 2 * stats.t(freedom).sf(abs(welch))
        expected = [slope, error, slope - reach, slope + reach, p_value]
        np.testing.assert_allclose(row.to_dataarray()[:5], expected, rtol=5e-3)
        assert (row["unit"], row["degrees_of_freedom"]) == ("sample", pytest.approx(freedom))


def test_empty_samples_add_no_precision():
    da, design = example(40)
    expected = da[:25].supcp.fit(design[:25], "sample", 2, order="residual").summary()
    model = da.where(da["sample"] < 25).supcp.fit(design, "sample", 2, order="residual", tol=1e-12)
    xr.testing.assert_allclose(model.summary(), expected, rtol=2e-3)


def test_summary_without_covariates_is_empty():
    assert example()[0].supcp.fit(None, "sample", 2).summary()["p_value"].shape == (0, 2)


def test_holm_is_the_textbook_adjustment():
    p_values = np.array([[0.01, np.nan], [0.04, 0.03], [0.005, 0.6]])
    expected = [[0.04, np.nan], [0.09, 0.09], [0.025, 0.6]]
    np.testing.assert_allclose(holm(p_values), expected)


def test_an_effect_between_equal_groups_is_the_t_test_of_their_means():
    da = trial()
    model = da.supcp.fit(["arm"], "sample", 2, groups="patient", tol=1e-12)
    table = model.summary()
    assert table["unit"].item() == "patient"
    assert table["degrees_of_freedom"].item() == pytest.approx(18)
    treated = da["arm"].values[::4]
    for component, scores in enumerate(least_squares_scores(model, da), 1):
        means = scores.reshape(20, 4).mean(axis=1)
        expected = stats.ttest_ind(means[treated], means[~treated]).pvalue
        assert table["p_value"].sel(component=component).item() == pytest.approx(expected, rel=1e-3)


def test_unequal_groups_follow_bell_and_mccaffrey():
    da = trial().drop_isel(sample=[0, 1, 2, 9, 14, 15, 77])
    model = da.supcp.fit(["arm", "day"], "sample", 2, groups="patient", tol=1e-12)
    table = model.summary()
    design = np.column_stack([np.ones(len(da)), da["arm"], da["day"]])
    weights = np.linalg.pinv(design)
    left = np.eye(len(da)) - design @ weights
    same = da["patient"].values == np.unique(da["patient"])[:, None]
    for j in (1, 2):
        rows = np.array(
            [left[:, g] @ np.linalg.solve(sqrtm(left[np.ix_(g, g)]), weights[j, g]) for g in same]
        )
        error = np.linalg.norm(rows @ least_squares_scores(model, da).T, axis=0)
        values = np.linalg.eigvalsh(rows @ rows.T)
        np.testing.assert_allclose(table["std_error"][j - 1], error, rtol=1e-3)
        assert table["degrees_of_freedom"][j - 1] == pytest.approx(
            values.sum() ** 2 / (values @ values)
        )


def test_a_covariate_of_subjects_is_tested_among_subjects_unasked():
    da = trial()
    grid = by_visit(da).supcp.fit(["arm"], ["subject", "visit"], 2, tol=1e-12).summary()
    flat = da.supcp.fit(["arm"], "sample", 2, groups="patient", tol=1e-12).summary()
    assert grid["unit"].item() == "subject"
    np.testing.assert_allclose(grid["p_value"], flat["p_value"], rtol=1e-3)


def test_repeats_that_were_not_declared_are_named():
    da = trial()
    model = da.supcp.fit(["arm"], "sample", 2)
    for call in (model.summary, partial(model.test, da), partial(model.bootstrap, da, n=10)):
        with pytest.warns(xsupcp.InferenceWarning, match="groups='patient'"):
            call()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore::xsupcp.DegeneracyWarning", "ignore::xsupcp.ConvergenceWarning")
def test_loadings_that_only_chance_effects_determine_get_no_p_values(seed):
    made = xsupcp.simulate((60, 12, 10), 3, 2, coefficients=np.zeros((2, 3)), random_state=seed)
    model = made.data.supcp.fit(made.covariates, rank=2, covariance="zero", n_starts=2)
    with pytest.warns(xsupcp.InferenceWarning, match=r"model\.test"):
        table = model.summary()
    assert table.drop_vars("estimate").to_dataarray().isnull().all()
    assert table["estimate"].notnull().all()


def test_a_component_of_noise_gets_no_p_values_and_the_others_keep_theirs():
    da = trial(alike=0)
    model = da.supcp.fit(["arm", "age"], "sample", 3, n_starts=2)
    with pytest.warns(xsupcp.InferenceWarning, match="component .?3"):
        table = model.summary()
    expected = da.supcp.fit(["arm", "age"], "sample", 2).summary()
    assert table["p_value"].sel(component=3).isnull().all()
    np.testing.assert_allclose(table["p_value"][:, :2], expected["p_value"], atol=0.02)


def test_strong_effects_without_factor_variance_keep_their_p_values():
    options = {"coefficients": np.array([[4.0, 0], [0, 3], [0, 0]]), "factor_variance": 0}
    made = xsupcp.simulate((60, 12, 10), 2, 3, noise_variance=0.25, random_state=0, **options)
    table = made.data.supcp.fit(made.covariates, rank=2, covariance="zero").summary()
    np.testing.assert_array_equal(table["adjusted_p_value"] < 0.01, np.eye(3, 2))


def test_collinear_scores_point_to_the_bootstrap():
    options = {"coefficients": np.array([[6.0, 0, 4], [0, 5, 3]]), "factor_variance": 0}
    made = xsupcp.simulate((60, 12, 10), 3, 2, noise_variance=0.25, random_state=0, **options)
    with pytest.warns(xsupcp.InferenceWarning, match=r"too narrow\. Use model\.bootstrap"):
        made.data.supcp.fit(made.covariates, rank=3).summary()


def test_a_level_that_one_group_has_gets_no_standard_error():
    da = trial()
    da["site"] = ("sample", np.where(da["patient"] == "p0", "rare", "main"))
    with pytest.warns(xsupcp.InferenceWarning, match="single group"):
        table = da.supcp.fit(["arm", "site"], "sample", 2, groups="patient").summary()
    np.testing.assert_array_equal(table["std_error"].isnull().all("component"), [False, True])


@pytest.mark.parametrize(
    ("options", "missing"),
    [({}, 0), ({"method": "em"}, 0), ({"center": False}, 0), ({}, 0.1), ({"smooth": "nm"}, 0.1)],
)
@pytest.mark.filterwarnings("ignore::xsupcp.ConvergenceWarning")
def test_errors_need_no_factor_variance(options, missing):
    """The scores then show no residual, so the solver has to keep them."""
    rng, dose = np.random.default_rng(0), np.linspace(-1, 1, 200)
    pattern, noise = np.outer(A[0], B[0]), rng.standard_normal((200, 6, 5))
    values = 20 * dose[:, None, None] * pattern + noise
    values[rng.random(values.shape) < missing] = np.nan
    da = xr.DataArray(values, {"nm": np.arange(6.0)}, ("sample", "nm", "band"))
    model = da.supcp.fit(dose, "sample", 1, covariance="zero", **options)
    pulls = np.sum(np.where(np.isnan(values), 0, noise) * pattern, axis=(1, 2)) / (1 - missing)
    expected = np.linalg.norm(dose * pulls) / (dose @ dose)
    assert model.summary()["std_error"].item() == pytest.approx(expected, rel=0.04)


def test_a_rank_too_high_for_the_samples_is_named():
    made = xsupcp.simulate((14, 8, 7), 6, 4, factor_variance=60, random_state=0)
    model = made.data.supcp.fit(made.covariates, rank=6, n_starts=2)
    with pytest.warns(xsupcp.InferenceWarning, match="14 samples are too few for rank 6"):
        model.summary()
