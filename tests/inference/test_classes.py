from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import orth
from scipy.special import softmax
from scipy.stats import multivariate_normal, multivariate_t

import xsupcp
from tests.core.methods.test_missing_cells import hide
from tests.reference import Counted, dense, kronecker, parameters
from xsupcp.blocks.source import Source
from xsupcp.core.reads.classify import Classes, classify

FIXTURES = Path(__file__).parents[1] / "fixtures"
QUICK = {"n_starts": 1, "tol": 1e-7, "random_state": 0}


def classes(n, shape=(6, 5), effect=1.0, size=2.0, seed=0, age=0.0, treated=0.0, repeats=1):
    """Rank 2. A sample's site is a, b or c, with the shares 0.5, 0.3 and 0.2."""
    rng = np.random.default_rng(seed)
    basis = kronecker([np.linalg.qr(rng.standard_normal((k, 2)))[0] for k in shape])
    unit = np.arange(n) // repeats
    site = np.array([0, 1, 2, 0, 1, 0, 2, 0, 1, 0])[unit % 10]
    years, is_treated = rng.standard_normal(n), rng.random(n) < 0.5
    scores = effect * np.array([[0, 0], [1.5, 0], [-0.5, 1.5]])[site]
    scores += rng.standard_normal((n, 2))[unit] + np.outer(
        age * years + treated * is_treated, [1, 1]
    )
    values = size * scores @ basis.T + rng.standard_normal((n, len(basis)))
    coords = {
        "site": np.array(list("abc"))[site],
        "code": 10 * site + 5,
        "is_b": site == 1,
        "dummy": (site == 1).astype(float),
        "age": years,
        "treated": is_treated,
        "unit": unit,
    }
    coords = {name: ("sample", each) for name, each in coords.items()} | {"sample": np.arange(n)}
    return xr.DataArray(values.reshape(n, *shape), coords, ("sample", "m0", "m1"))


def fit(da, covariates="site", rank=2, **options):
    return da.supcp.fit(covariates, "sample", rank, **QUICK | options)


def scored(probability, truth):
    """The log loss, and the largest gap between probability and frequency in well-filled bins."""
    p, happened = probability.values, truth.values[:, None] == probability["level"].values
    bins = np.minimum(5 * p, 4).astype(int).ravel()
    counts, gaps = np.bincount(bins), np.bincount(bins, (p - happened).ravel())
    return -np.log(p[happened]).mean(), np.abs(gaps[counts > 200] / counts[counts > 200]).max()


@pytest.fixture(scope="module")
def small():
    da = classes(90, age=0.5)
    return da, fit(da, ["site", "age"])


@pytest.mark.parametrize("n_free", [4.0, 1e9])
@pytest.mark.parametrize("kinds", [[], ["scattered"]])
def test_the_read_is_bayes_rule(small, kinds, n_free):
    """With known parameters it is the dense normal's, and else that of a t within the span."""
    da, model = small
    p, new = parameters(model), hide(da[:6], *kinds)
    basis, shares, center = kronecker(p["loadings"]), np.array([0.6, 0.4]), np.array([0.3, -0.2])
    means, covariance = np.array([[1.0, 0.5], [-1.5, -0.75]]), np.array([[2.0, 0.7], [0.7, 1]])
    widening = np.array([1.1, 1.4]) if n_free == 4 else np.ones(2)
    told = Classes(shares, center, means, covariance, 0.8, widening, n_free)
    found = Source(new.values).run(classify(model._record.fit.parameters, told))
    for row, ours in zip(new.values.reshape(6, -1) - p["mean"], found, strict=True):
        w, row = basis[~np.isnan(row)], row[~np.isnan(row)]
        if n_free == 4:
            w, row = orth(w).T @ w, row @ orth(w)
        full = w @ covariance @ w.T + 0.8 * np.eye(len(w))
        logs = [
            multivariate_t(mean, full * wide, 4).logpdf(row)
            if n_free == 4
            else multivariate_normal(mean, full).logpdf(row)
            for mean, wide in zip((center + means) @ w.T, widening, strict=True)
        ]
        assert_allclose(ours, softmax(logs + np.log(shares)), atol=1e-7)


@pytest.mark.parametrize("center", [True, False])
def test_with_many_samples_it_is_the_models_own_posterior(center):
    """A number is integrated out, and another category is summed over."""
    da = classes(6000, age=0.8, treated=4)
    model, new = fit(da, ["site", "treated", "age"], center=center), hide(da[:8], "scattered")
    store = Counted(new, (3, -1, -1))
    ours = model.predict_proba(store.da, "site")
    assert (store.reads, store.largest) == (1, 90)
    assert ours.dims == ("sample", "level")
    assert ours["level"].values.tolist() == ["a", "b", "c"]

    slope = model.coefficients.sel(covariate="age").values
    covariance = model.factor_covariance.values + np.outer(slope, slope) * float(da.age.var())
    joint = np.zeros((8, 3))
    for k, site in enumerate("abc"):
        for treated in (False, True):
            members = (da.site == site) & (da.treated == treated)
            row = [*np.eye(3)[k, int(center) :], treated, float(da.age[members].mean())]
            logs = dense(model, new, np.tile(row, (8, 1)), factor_covariance=covariance)[0]
            joint[:, k] += np.exp(logs) * float(members.mean())
    assert_allclose(ours, joint / joint.sum(axis=1, keepdims=True), atol=0.015)


@pytest.mark.parametrize(
    "options",
    [{}, {"center": False}, {"covariance": "zero"}, {"covariance": "full"}, {"nonnegative": "all"}],
    ids=str,
)
def test_held_out_probabilities_are_calibrated(options):
    da = classes(4400, age=0.7)
    if "nonnegative" in options:
        bumps = kronecker([np.exp(-((np.arange(k)[:, None] - [1, 4]) ** 2) / 2) for k in (6, 5)])
        rng, site = np.random.default_rng(1), da.code.values // 10
        amounts = rng.gamma(9, 1 / 3, (4400, 2)) + np.array([[0, 0], [1.5, 0], [0, 1.5]])[site]
        da = da.copy(data=(amounts @ bumps.T + rng.normal(size=(4400, 30))).reshape(da.shape))
    model, new = fit(da[:400], ["site", "age"], **options), hide(da[400:], "scattered")
    loss, gap = scored(model.predict_proba(new, "site"), new.site)
    assert loss < 0.9  # The shares alone get 1.03.
    assert gap < 0.07


@pytest.mark.parametrize(("effect", "most"), [(0.0, 1.07), (1.0, 0.97)])
def test_few_samples_and_too_high_a_rank_give_no_false_confidence(effect, most):
    found, plain = [], []
    for seed in range(4):
        da = classes(530, (20, 15), effect, seed=seed)
        model, new = fit(da[:30], rank=6), da[30:]
        found.append(model.predict_proba(new, "site"))
        each = [new.assign_coords(site=("sample", [site] * 500)) for site in "abc"]
        logs = np.transpose([model.score_samples(as_if) for as_if in each])
        plain.append(found[-1].copy(data=softmax(logs + np.log([0.5, 0.3, 0.2]), axis=1)))
    ours, theirs = (xr.concat(each, "sample") for each in (found, plain))
    loss = scored(ours, ours.site)[0]
    assert loss < most
    assert loss < scored(theirs, ours.site)[0] - 0.1


def test_repeated_measures_count_once():
    """Ten subjects differ by chance alone, however often each is measured."""
    losses = []
    for seed in range(4):
        da = classes(300, effect=0, size=6, seed=seed, repeats=30)
        new = classes(300, effect=0, size=6, seed=seed)
        models = fit(da, groups="unit"), fit(da)
        losses.append([scored(m.predict_proba(new, "site"), new.site)[0] for m in models])
    grouped, ungrouped = np.mean(losses, axis=0)
    assert grouped < 1.15 < ungrouped


@pytest.mark.parametrize(
    ("covariates", "name", "levels"),
    [
        (["age", "site"], "site", "abc"),
        ("~ site + age", "site", "abc"),
        ("~ age + C(site, contr.treatment('c'))", "site", "abc"),
        ("~ C(site, contr.sum) + age", "site", "abc"),
        ("~ C(code, contr.poly) + age", "code", [5, 15, 25]),
        ("table", "place", "xyz"),
    ],
)
def test_the_coding_does_not_matter(small, covariates, name, levels):
    da, model = small
    if covariates == "table":
        place = pd.Categorical.from_codes(2 - da.code.values // 10, list("zyx"))
        covariates = pd.DataFrame({"place": place, "age": da.age.values}, da.indexes["sample"])
    ours = fit(da, covariates).predict_proba(da.reset_coords(drop=True), name)
    assert_allclose(ours.sel(level=list(levels)), model.predict_proba(da, "site"), atol=1e-3)


def test_booleans_and_zeros_and_ones_are_two_levels(small):
    da, _ = small
    expected = fit(da, "is_b").predict_proba(da, "is_b")
    assert expected["level"].dtype == bool
    assert expected.sel(level=True)[da.is_b].mean() > expected.sel(level=True).mean() + 0.1
    for covariates, name in [
        ("dummy",) * 2,
        ("~ dummy", "dummy"),
        ("~ C(code == 15)", "code == 15"),
    ]:
        ours = fit(da, covariates).predict_proba(da, name)
        assert ours["level"].values.tolist() == [0, 1]
        assert_allclose(ours, expected, atol=1e-6)


@pytest.mark.parametrize("formula", ["~ is_b * treated", "~ treated + treated:is_b"])
def test_a_level_that_shows_only_in_an_interaction(formula):
    da = classes(600, effect=0)
    da = da + 12 * (da.is_b ^ da.treated) * (da.m0 == 0) * (da.m1 == 0)
    da = da + 12 * da.treated * (da.m0 == 1) * (da.m1 == 1)
    ours = fit(da[:300], formula, 4).predict_proba(da[300:], "is_b")
    assert (ours.idxmax("level") == ours.is_b).mean() > 0.98


def test_without_evidence_the_shares_are_those_of_training(small):
    da, model = small
    assert_allclose(model.predict_proba(da[0] * np.nan, "site"), [0.5, 0.3, 0.2])
    assert_allclose(fit(da, rank=0).predict_proba(da[:1], "site"), [[0.5, 0.3, 0.2]])
    gappy = da.where((da["sample"] >= 10) | (da.site != "a")).where(da.m0 > 0)
    assert_allclose(fit(gappy).predict_proba(gappy[0], "site"), np.array([40, 27, 18]) / 85)


def test_one_cell_and_data_without_noise_give_probabilities(small):
    da, model = small
    lone = model.predict_proba(da.where((da.m0 == 0) & (da.m1 == 0)), "site")
    assert_allclose(lone.sum("level"), 1)
    clean = 1.0 * (da.code * (da.m0 + 1) * (da.m1 + 1)).transpose(*da.dims)
    sure = fit(clean, rank=1).predict_proba(clean, "site")
    assert_allclose(sure, clean.site.values[:, None] == sure["level"].values, atol=1e-9)


def test_several_sample_dimensions_and_a_name_that_is_taken():
    flat = classes(120, repeats=4)
    coords = {"level": ("subject", flat.site.values[::4])}
    da = xr.DataArray(flat.values.reshape(30, 4, 6, 5), coords, ("subject", "visit", "m0", "m1"))
    lazy = da.chunk(subject=7, visit=3)
    ours = lazy.supcp.fit("level", ["subject", "visit"], 2, **QUICK).predict_proba(lazy, "level")
    assert ours.dims == ("subject", "visit", "level_")
    expected = fit(flat, groups="unit").predict_proba(flat, "site")
    assert_allclose(ours.values.reshape(120, 3), expected, atol=1e-3)


@pytest.mark.parametrize("version", [1, 2])
def test_models_of_every_format_predict(version):
    model = xsupcp.load(FIXTURES / f"model-v{version}.nc")
    ours = model.predict_proba(model.reconstruct(), "site")
    assert set(ours["level"].values) == set(ours.site.values)
    assert_allclose(ours.sum("level"), 1)


def test_a_loaded_model_predicts_the_same(small, tmp_path):
    da, _ = small
    model = fit(da, "~ C(site, contr.helmert) * age")
    model.save(tmp_path / "model.nc")
    loaded = xsupcp.load(tmp_path / "model.nc")
    xr.testing.assert_allclose(loaded.predict_proba(da, "site"), model.predict_proba(da, "site"))


@pytest.mark.parametrize(
    ("covariates", "name", "message"),
    [
        (None, "site", "without covariates"),
        (["site", "age"], "age", "'age' is a number.*predict_covariates"),
        ("~ site + age", "age", "'age' is a number"),
        (["site", "age"], "site[b]", r"not fitted on .*'site\[b\]'. Choose from .*'site'"),
        ("age", "site", "no category to predict"),
        ("site", ["site"], "one name, not a list"),
        ("~ age:site", "site", "'site' is only within interactions"),
        ("~ C(age > 0)", "age", "only within expressions.*'age > 0'"),
    ],
)
def test_what_has_no_levels_is_refused(small, covariates, name, message):
    da, _ = small
    with pytest.raises(ValueError, match=message):
        fit(da, covariates, 1).predict_proba(da, name)


@settings(max_examples=10)
@given(
    order=st.permutations(["sample", "m0", "m1"]),
    chunks=st.tuples(st.integers(30, 90), st.integers(3, 6), st.integers(3, 5)),
    powers=st.tuples(st.integers(-9, 9), st.integers(-9, 9)),
)
def test_chunks_order_and_units_do_not_matter(small, order, chunks, powers):
    da, model = small
    other = (da * 10.0 ** powers[0]).assign_coords(age=da.age * 10.0 ** powers[1])
    new = other.chunk(dict(zip(da.dims, chunks, strict=True))).transpose(*order)
    ours = fit(other.transpose(*order), ["site", "age"]).predict_proba(new, "site")
    assert_allclose(ours, model.predict_proba(da, "site"), atol=2e-3)
