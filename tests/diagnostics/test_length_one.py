"""Dimensions of length 1 change no diagnostic."""

import numpy as np
import pytest

import xsupcp
from tests.reference import example
from xsupcp.core.reads.mode_grams import LONGEST, short_modes
from xsupcp.diagnostics import core_consistency

DA, DESIGN = example(noise=0.01)
PADDED = DA.expand_dims({"c": ["red"], "z": [4.0], "t": [0]}, [1, 3, 5])


@pytest.fixture(scope="module")
def models():
    return [each.supcp.fit(DESIGN, "sample", 2) for each in (DA, PADDED)]


def test_core_consistency(models, monkeypatch):
    plain, padded = models
    monkeypatch.setattr(core_consistency, "LARGEST_CORE", 2**3)
    expected = plain.core_consistency(DA, DESIGN)
    assert expected > 99
    for data in (PADDED, PADDED.chunk(sample=25, m0=4, m1=3)):
        assert padded.core_consistency(data, DESIGN) == pytest.approx(expected, abs=1e-2)


def test_a_mode_with_one_observed_position_is_as_one_of_length_1():
    data = PADDED.reindex(z=[3.0, 4.0])
    assert data.supcp.fit(DESIGN, "sample", 2).core_consistency(data, DESIGN) > 99


def test_counts_and_uniqueness(models):
    assert len({model.n_parameters for model in models}) == 1
    plain, padded = (model.identifiability() for model in models)
    assert (padded.shown, padded.total - padded.required) == (True, plain.total - plain.required)


def test_congruence(models):
    plain, padded = models
    other = PADDED.assign_coords(c=["green"]).supcp.fit(
        DESIGN, "sample", 2, modes=["c", ("m0", "z"), "m1", "t"]
    )
    for a, b in [(plain, padded), (padded, plain), (padded, other), (other, plain)]:
        found = xsupcp.congruence(a, b)
        assert found.shape == (len(a.loadings), 2)
        np.testing.assert_allclose(found, 1, atol=1e-4)


def test_no_faint_component_is_sought_along_them():
    assert short_modes((1, LONGEST + 1, 5, 1)) == [2]
