"""However a formula is garbled, it gives a design or an error of ours."""

import json
import re
import traceback
from pathlib import Path

import numpy as np
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xsupcp
from xsupcp.covariates.coding import Coding
from xsupcp.inputs import prepare, prepare_new

RNG = np.random.default_rng(0)
DA = xr.DataArray(np.zeros((30, 2)), dims=("s", "x")).assign_coords(
    age=("s", RNG.uniform(20, 80, 30)), dose=("s", RNG.normal(size=30)), site=("s", [*"abc"] * 10)
)
FORMULAS = [
    "~ age * site + dose",
    "~ (age + dose + site)**2 - 1",
    "~ bs(age, df=4, degree=2) + C(site, contr.treatment('b'))",
    "~ cr(`age`, df=3, constraints='center') + C(site, contr.sum)",
    "~ poly(age, 2) + scale(dose):C(site, levels=['c', 'a', 'b'])",
    "~ np.log(age) + I(center(dose) ** 2) + I(site == 'a') + np.where(age > 50, dose, 0)",
    "~ cc(age, knots=[40, 50], constraints='center') + {dose / 2}",
]
PIECES = [
    *"~+-*:/^|.,=()[]{}`'\"\\ 012\0é",
    *("", "**", "%in%", "-1", "1e999", "99999", "0.5", "None", "True", "[]", "''", "'a'"),
    *("age", "site", "dose", "C", "I", "Q", "bs", "cs", "poly", "scale", "np.pi", "df", "raw"),
]
EDITS = st.tuples(st.integers(0, 60), st.integers(0, 2), st.sampled_from(PIECES))


def outcome(formula):
    try:
        return prepare(DA, formula, "s")
    except (TypeError, ValueError) as error:
        return error


@settings(max_examples=150)
@given(st.sampled_from(FORMULAS), st.lists(EDITS, min_size=1, max_size=3))
def test_a_mutated_formula_works_or_is_refused_by_us(formula, edits):
    tokens = re.findall(r"\w+|\S", formula)
    for position, n_removed, piece in edits:
        start = position % (len(tokens) + 1)
        tokens[start : start + n_removed] = [piece]
    inputs = outcome("".join(tokens))
    if isinstance(inputs, Exception):
        origin = traceback.extract_tb(inputs.__traceback__)[-1]
        assert Path(origin.filename).is_relative_to(Path(xsupcp.__file__).parent)
        assert origin.line.startswith("raise"), repr(inputs)
        return
    assert inputs.design.shape == (30, len(inputs.coding.names))
    assert np.isfinite(inputs.design).all()
    stored = Coding.from_json(json.loads(json.dumps(inputs.coding.to_json())))
    assert_allclose(prepare_new(inputs.layout, stored, DA).design, inputs.design, atol=1e-12)
