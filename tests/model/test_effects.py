"""Effects are differences of two predictions, for every kind of model."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xsupcp  # noqa: F401


def study(n=40):
    rng = np.random.default_rng(0)
    age, site = rng.uniform(20, 80, n), np.resize(list("abc"), n)
    scores = np.column_stack([age / 10 + 2 * (site == "b"), 5 + 3 * (site == "c") - age / 30])
    day = np.linspace(0, 1, 8)
    loadings = np.array([1 + day, np.exp(-3 * day)]), rng.uniform(0.2, 1, (2, 4))
    values = np.einsum("nr,ri,rj->nij", scores + rng.normal(0, 0.5, (n, 2)), *loadings)
    coords = {"age": ("sample", age), "site": ("sample", site), "day": day, "band": list("wxyz")}
    values += rng.normal(0, 0.1, values.shape)
    return xr.DataArray(values, coords, ("sample", "day", "band"), attrs={"units": "K"})


def fit(data, covariates=("age", "site"), **options):
    covariates = list(covariates) if isinstance(covariates, tuple) else covariates
    return data.supcp.fit(covariates, "sample", rank=2, n_starts=1, **options)


def difference(model, after, before, **at):
    return (model.predict(after, **at) - model.predict(before, **at)).values


def visits(da):
    seen = np.random.default_rng(1).random((40, 8, 1)) < 0.4
    return da.where(np.broadcast_to(seen, da.shape))


KINDS = {
    "plain": (lambda da: da.transpose("band", "sample", "day"), {}),
    "uneven": (lambda da: da, {"noise": "band"}),
    "dataset": (lambda da: da.to_dataset("band"), {}),
    "merged": (lambda da: da, {"modes": [("day", "band")]}),
    "nonnegative": (lambda da: da, {"nonnegative": True}),
    "visits": (visits, {"smooth": "day"}),
    "lazy": (lambda da: da.chunk(sample=20), {}),
    "masked": (lambda da: da.where((da.day > 0) | (da.band != "w")), {}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_effects_are_differences_of_predictions(kind):
    da, (change, options) = study(), KINDS[kind]
    model, mean = fit(change(da), **options), float(da.age.mean())
    effects = model.effects()
    assert effects.dims == ("covariate", *model.mean.dims)
    assert list(effects.covariate.values) == ["age", "site[b]", "site[c]"]
    assert (effects.chunks is not None) == (kind == "lazy")
    expected = [difference(model, {"age": mean + 1}, {"age": mean})]
    expected += [difference(model, {"site": level}, {"site": "a"}) for level in "bc"]
    np.testing.assert_allclose(effects, expected, atol=1e-9)
    if kind == "visits":
        at = {"day": [0.3, 0.35]}
        wanted = difference(model, {"site": "b"}, {"site": "a"}, at=at)
        np.testing.assert_allclose(model.effects("site[b]", at=at)[0], wanted, atol=1e-9)


def test_cut_scores_are_followed_to_zero_but_not_beyond_the_data():
    da = study()
    model = fit(da.assign_coords(age=da.age / 1e6), nonnegative=True)
    mean, most = float(da.age.mean()) / 1e6, float(da.age.max()) / 1e6
    slope = difference(model, {"age": most}, {"age": mean}) / (most - mean)
    np.testing.assert_allclose(model.effects("age")[0], slope, rtol=1e-7)
    for pair in ([mean, 1.0], [1.0, mean], [1.0, 2.0]):
        far = difference(model, {"age": pair[1]}, {"age": pair[0]})
        np.testing.assert_allclose(model.effects({"age": pair})[0], far, rtol=1e-7)


@pytest.mark.parametrize("from_table", [False, True])
def test_a_spline_is_shown_along_its_range(from_table):
    da = study()
    table = pd.DataFrame({"age": da.age, "site": da.site})
    formula = "~ bs(age, df=4) + site"
    model = fit(da, table, formula=formula) if from_table else fit(da, formula)
    effects = model.effects("age")
    assert len(effects) == 4
    for one in effects:
        _, after, _, before = one.covariate.item().split()
        wanted = difference(model, {"age": float(after)}, {"age": float(before)})
        np.testing.assert_allclose(one, wanted, atol=1e-9)
    xr.testing.assert_allclose(model.effects("site"), model.effects()[-2:])


def test_a_polynomial_of_a_table_is_shown_at_the_same_percentiles():
    da, formula = study(), "~ poly(age, 2)"
    effects = fit(da, formula).effects("age")
    model = fit(da, pd.DataFrame({"age": da.age}), formula=formula)
    xr.testing.assert_allclose(model.effects("age"), effects)
    whole = model.effects()
    xr.testing.assert_allclose(model.effects(whole.covariate[1]), whole[1:])


def test_an_interaction_is_shown_at_each_level():
    model = fit(study(), "~ age * site")
    effects = model.effects("age")
    assert list(effects.covariate.values) == [f"age, site={level}" for level in "abc"]
    for one, site in zip(effects, "abc", strict=True):
        wanted = difference(model, {"age": 31, "site": site}, {"age": 30, "site": site})
        np.testing.assert_allclose(one, wanted, atol=1e-9)
    assert len(model.effects("site")) == 4
    own = model.effects({"site": ["c", "a"], "age": 50}).sel(covariate="site: a vs c, age=50")
    wanted = difference(model, {"age": 50, "site": "a"}, {"age": 50, "site": "c"})
    np.testing.assert_allclose(own, wanted, atol=1e-9)


def test_levels_without_a_reference_are_compared_with_the_first():
    for model in (fit(study(), center=False), fit(study(), "~ C(site, contr.sum)")):
        wanted = difference(model, {"site": "c"}, {"site": "a"})
        found = model.effects("site").sel(covariate="site: c vs a")
        np.testing.assert_allclose(found, wanted, atol=1e-9)


def test_an_offset_does_not_apply_to_a_difference():
    model = fit(study().assign_attrs(add_offset=273.0, scale_factor=0.1))
    assert model.effects().attrs == {"units": "K", "scale_factor": 0.1}


def test_mistakes_are_named():
    model = fit(study())
    for wrong, message in [
        ("dose", "'dose'"),
        ([], "empty"),
        ({"age": 3}, "two or more"),
        ({}, "two or more"),
        ({"dose": [1, 2]}, "'dose'"),
        ({"age": [1, 2, 2]}, "more than once"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.effects(wrong)
    with pytest.raises(TypeError, match="a dict of values"):
        model.effects(3)
    with pytest.raises(ValueError, match="no covariates"):
        fit(study(), None).effects()
