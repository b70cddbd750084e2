"""Covariates of great size: refused at once, or else as cheap as their algebra."""

import formulaic
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from xsupcp.core.algebra.indicators import Indicators
from xsupcp.core.algebra.regression import Regression
from xsupcp.covariates import limits
from xsupcp.covariates.coding import Coding
from xsupcp.covariates.formula.terms import read_terms
from xsupcp.inputs import prepare

N = 12_000
NUMBERS = [f"a{i}" for i in range(20)]


@pytest.fixture(scope="module")
def da():
    rng = np.random.default_rng(0)
    columns = {name: rng.normal(size=N) for name in NUMBERS}
    columns |= {f"k{k}": pd.Categorical(np.arange(N) % k) for k in (*range(2, 12), 900, 901, 6000)}
    coords = {name: ("s", column) for name, column in columns.items()}
    return xr.DataArray(np.zeros((N, 2)), coords, ("s", "x"))


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ("k6000", "columns is limited to 5,000, but is 5,999.*6000 levels of 'k6000'"),
        ("~ k900:k901:k11", "Too few samples.*8919899 covariate columns"),
        ("~" + "*".join(NUMBERS), "more than 2,000 terms"),
        (f"~ ({'+'.join(NUMBERS)})**10", "more than 2,000 terms"),
        ("~ (a0 + a1)**1000000000", "power of terms is limited to 100"),
        ("~" + ":".join(f"k{k}" for k in range(2, 12)), "categories in a term is limited to 8"),
        ("~ bs(a0, df=100000)", r"df in bs\(\) is limited to 1,000"),
        ("~ cr(a0, 10**9)", r"df in cr\(\) is limited"),
        ("~ bs(a0, knots=a1)", "knots in bs"),
        ("~ bs(a0, degree=5000)", "degree in bs"),
        ("~ poly(a0, 1000000, raw=True)", "degree in poly"),
        ("~ I(poly(a0, 1) * a0)", "differ in shape"),
        ("~ I(" + "-" * 210 + "a0)", "depth of an expression"),
    ],
    ids=lambda text: text[:20],
)
def test_refused_before_it_is_built(da, covariates, message, monkeypatch):
    monkeypatch.delattr(Coding, "encode")
    with pytest.raises(ValueError, match=message):
        prepare(da, covariates, "s")


def test_a_design_must_fit_in_memory(da, monkeypatch):
    monkeypatch.setattr(limits, "machine_memory", lambda: 1 << 26)
    with pytest.raises(ValueError, match=r"needs 246.9 MiB.*64.0 MiB.*900 levels of 'k900'"):
        prepare(da, "k900", "s")


@pytest.mark.parametrize("text", ["(c + a + b)**2", "(d + a:b + c)^5", "(b + a)**1 * c/d - a"])
def test_terms_are_those_of_formulaic(text):
    _, *expected = formulaic.Formula(text)
    assert read_terms(f"~ {text}")[1:] == tuple(
        tuple(f"Q({factor.expr!r})" for factor in term.factors) for term in expected
    )


def wide_design():
    """Eighty levels, of which a fold lacks one, beside a number with a large offset."""
    rng = np.random.default_rng(0)
    levels = np.arange(400)[:, None] % 80 == np.arange(1, 81)
    return np.column_stack([levels, 1e3 + rng.normal(size=400)])


@pytest.mark.parametrize("center", [True, False])
def test_many_levels_give_least_squares(center):
    design, values = wide_design(), np.random.default_rng(1).normal(size=400)
    assert Indicators.factor(design, center) is not None
    regression = Regression.on(design, center)
    basis, centred = regression.basis, design - center * design.mean(axis=0)
    assert_allclose(basis.T @ basis, np.eye(80), atol=1e-12)
    inverse = np.linalg.pinv(centred)
    assert_allclose(regression.to_coefficients @ basis.T @ values, inverse @ values, atol=1e-9)
    assert_allclose(regression.variance(), np.sum(inverse**2, axis=1), atol=1e-9)


def test_many_levels_are_still_checked_for_collinearity(da):
    table = {"level": pd.Categorical(np.arange(400) % 80), "odd": np.arange(400) % 2}
    with pytest.raises(ValueError, match=r"'odd' is a linear combination of 'level\[1\]'"):
        prepare(da[:400], table, "s")
    constant = np.column_stack([wide_design(), np.full(400, 0.1)])
    assert Regression.on(constant, True).basis.shape == (400, 80)
