"""What must not change the model."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import xsupcp  # noqa: F401
from tests.reference import assert_same_model, example

SHAPE = (12, 9, 5)
DA, DESIGN = example(300, SHAPE, rank=3, offset=5.0)
DA.values.setflags(write=False)


@cache
def reference():
    return DA.supcp.fit(DESIGN, "sample", 3)


def chunks_of(size):
    cuts = st.sets(st.integers(1, size - 1), max_size=2)
    return cuts.map(lambda inner: tuple(np.diff([0, *sorted(inner), size]).tolist()))


@settings(max_examples=10)
@given(st.tuples(*map(chunks_of, DA.shape)))
def test_chunking(chunks):
    da = DA.chunk(dict(zip(DA.dims, chunks, strict=True)))
    assert_same_model(reference(), da.supcp.fit(DESIGN, "sample", 3))


@settings(max_examples=10)
@given(st.permutations(DA.dims), st.booleans())
def test_dimension_order(dims, contiguous):
    da = DA.transpose(*dims)
    da = da.copy(data=np.ascontiguousarray(da.values)) if contiguous else da
    assert_same_model(reference(), da.supcp.fit(DESIGN, "sample", 3))


@settings(max_examples=10)
@given(st.integers(0, 999))
def test_sample_order(seed):
    order = np.random.default_rng(seed).permutation(300)
    assert_same_model(reference(), DA.isel(sample=order).supcp.fit(DESIGN[order], "sample", 3))


@settings(max_examples=15)
@given(st.integers(-12, 12), st.integers(-9, 9), st.sampled_from([0, 1e4, 1e8]))
def test_units(power, covariate_power, offset):
    scale, units = 10.0**power, np.array([10.0**covariate_power, 1])
    model = ((DA + offset) * scale).supcp.fit(DESIGN * units, "sample", 3)
    expected = reference()
    shifted = model.log_likelihood + DA.size * np.log(scale)
    assert shifted == pytest.approx(expected.log_likelihood, abs=1e-3)
    np.testing.assert_allclose(model.loadings["m0"], expected.loadings["m0"], atol=1e-4)
    coefficients = model.coefficients * units[:, None] / scale
    np.testing.assert_allclose(coefficients, expected.coefficients, atol=1e-3)


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int64", "float32", "float16", ">f8", "bool"])
@pytest.mark.parametrize("lazy", [False, True])
def test_dtype(dtype, lazy):
    da = (DA > 5) if dtype == "bool" else (DA * 10 + 60).clip(0, 255).astype(dtype)
    expected = da.astype(float).supcp.fit(DESIGN, "sample", 2)
    assert_same_model(
        expected, (da.chunk(sample=70) if lazy else da).supcp.fit(DESIGN, "sample", 2)
    )


def test_the_same_call_gives_the_same_model():
    again = DA.supcp.fit(DESIGN, "sample", 3)
    np.testing.assert_array_equal(again.scores, reference().scores)
