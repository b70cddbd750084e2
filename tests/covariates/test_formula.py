import json

import formulaic
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xsupcp
from xsupcp.covariates.coding import Coding
from xsupcp.inputs import prepare, prepare_covariates

N = 40


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    columns = {
        "age": rng.permutation(np.arange(20, 20 + N, dtype=np.uint8)),
        "body mass": rng.uniform(50, 90, N),
        "site": rng.choice([*"abc"], N),
        "batch": rng.choice([1, 2, 10], N),
    }
    return pd.DataFrame(columns)


@pytest.fixture(scope="module")
def da(frame):
    rng = np.random.default_rng(1)
    signal = np.einsum("n,i,j->nij", frame.age / 10, rng.normal(size=5), rng.normal(size=4))
    coords = {name: ("id", column.to_numpy()) for name, column in frame.items()}
    return xr.DataArray(signal + rng.normal(size=signal.shape) / 5, coords, ("id", "x", "y"))


FORMULAS = [
    "~ age * site",
    "~ site:age + C(batch)",
    "~ bs(age, df=5) + C(site, contr.treatment('b'))",
    "~ cr(`body mass`, df=3, constraints='center') + C(site, contr.sum)",
    "~ poly(age, 2) + scale(`body mass`):site",
    "~ np.log(age) + I(center(age) ** 2) + `body mass`",
    "~ cc(age, df=3, constraints='center') + C(site, levels=['c', 'a', 'b'])",
]


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("formula", [*FORMULAS, "~ site:C(batch)"])
def test_columns_are_those_of_formulaic(da, frame, formula, center):
    expected = formulaic.model_matrix(formula, frame.astype({"age": float}), context={}).to_numpy()
    design = prepare(da, formula, None, center=center).design
    assert_allclose(
        sorted(design.T.tolist()), sorted(expected[:, int(center) :].T.tolist()), atol=1e-12
    )


@pytest.mark.parametrize("formula", FORMULAS)
def test_new_data_is_coded_as_in_training(da, frame, formula, tmp_path):
    fitted = da.supcp.fit(formula, rank=1)
    fitted.save(tmp_path / "model")
    whole = fitted.predict(frame)
    for model in (fitted, xsupcp.load(tmp_path / "model")):
        assert_allclose(model.transform(da.isel(id=[7, 3])), fitted.scores[[7, 3]], atol=1e-8)
        assert_allclose(model.transform(da.isel(id=3), formula), fitted.scores[3], atol=1e-8)
        assert_allclose(model.predict(frame[5:6]), whole[5:6], atol=1e-12)


def test_a_plain_formula_is_a_list_of_names(da):
    by_formula, by_name = (da.supcp.fit(c, rank=1) for c in ("~ age + site", ["age", "site"]))
    xr.testing.assert_allclose(by_formula.coefficients, by_name.coefficients)


@pytest.mark.parametrize(
    ("formula", "center", "names"),
    [
        ("~ C(site, Treatment('b')):age", True, ("site[b]:age", "site[a]:age", "site[c]:age")),
        ("~ C(site, contr.treatment(base='b'))", True, ("site[a]", "site[c]")),
        ("~ C(batch) + `body mass`", True, ("batch[2]", "batch[10]", "body mass")),
        ("~ site", False, ("Intercept", "site[b]", "site[c]")),
        ("~ 0 + site", False, ("site[a]", "site[b]", "site[c]")),
        ("~ 0 + site", True, ("site[b]", "site[c]")),
        ("~ 1", True, ()),
        ("~ 1", False, ("Intercept",)),
    ],
)
def test_names(da, formula, center, names):
    assert prepare(da, formula, "id", center=center).coding.names == names


def test_small_integers_do_not_overflow(da, frame):
    assert_array_equal(prepare(da, "~ I(age * age)", None).design[:, 0], frame.age.astype(int) ** 2)


def test_a_dict_leaves_the_rest_at_their_means(da, frame):
    problem = prepare(da, "~ np.log(age) * site", None)
    mean = problem.design.mean(axis=0)
    age, b, c = np.log(frame.age.mean()), (frame.site == "b").mean(), (frame.site == "c").mean()
    for given, expected in [
        ({"site": "c"}, [age, 0, 1, 0, age]),
        ({"age": np.e**2}, [2, b, c, 2 * b, 2 * c]),
    ]:
        design, _ = prepare_covariates(problem.layout, problem.coding, given, mean)
        assert_allclose(design, [expected])


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"site": "z"}, ValueError, "'site' has the unseen level 'z'"),
        ({"batch": 3}, ValueError, "'batch' has the unseen level 3"),
        ({"age": np.nan}, ValueError, "'age' is missing"),
        ({"age": "30"}, TypeError, "'age' held numbers"),
        ({"age": 99}, ValueError, "extrapolation='clip'"),
        ({"agee": 30}, ValueError, "'agee'"),
    ],
)
def test_bad_new_values(da, given, error, message):
    model = da.supcp.fit("~ bs(age, df=4) + site + C(batch)", rank=1)
    with pytest.raises(error, match=message):
        model.predict(given)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ weight", "'weight' is not a coordinate"),
        ("y ~ age", "nothing left of"),
        ("~ age +", "cannot be read"),
        ("~ body mass", "back quotes"),
        ("~ I(age - age.mean())", "not allowed"),
        ("~ lag(age)", "not allowed"),
        ("~ print(age)", "not allowed"),
        ("~ np.log(age, age)", "not allowed"),
        ("~ C(site, print(1))", "not allowed"),
        ("~ np.log(age - 20)", "not finite"),
        ("~ np.log(site)", "cannot be computed"),
        ("~ C(site, Treatment('z'))", "reference 'z'"),
        ("~ C(site, levels=['a'])", "List each"),
        ("~ bs(age, df=45)", "Too few samples.*fewer covariates"),
        ("~ age + I(2 * age)", "collinear"),
        ("~ text", "'text'.*numbers as text"),
        ("~ bs(text, df=4)", "'text'.*numbers as text"),
        ("~ gap", "'gap' is missing"),
    ],
)
def test_bad_formulas(da, formula, message):
    da = da.assign_coords(text=da.batch.astype(str), gap=da.age.where(da.age > 20))
    with pytest.raises(ValueError, match=message):
        da.supcp.fit(formula, "id", rank=1)


def test_c_declares_categories(da):
    da = da.assign_coords(text=da.batch.astype(str))
    assert prepare(da, "~ C(text)", None).coding.names == ("text[10]", "text[2]")


def test_a_stored_formula_is_vetted(da):
    stored = json.dumps(prepare(da, "~ np.log(age)", None).coding.to_json())
    with pytest.raises(ValueError, match="not allowed"):
        Coding.from_json(json.loads(stored.replace("np.log", "print")))
