"""Noise by sample, where some samples have none."""

import numpy as np
import pytest

import xsupcp
from tests.reference import example

DA, DESIGN = example(100, (12, 10), noise=0.1, offset=0.0)
BLANKS = {
    "zeros": 0.0,
    "saturated": 255.0,
    "copies": DA.values[0],
    "nearly zeros": 1e-7 * np.random.default_rng(0).standard_normal((10, 12, 10)),
}


def with_blanks(values, count=10):
    da = DA.copy()
    da[-count:] = values
    return da


def assert_sound(da, share=1.0, **options):
    with pytest.warns(xsupcp.DegeneracyWarning, match="as blank frames are"):
        model = da.supcp.fit(None, "sample", 2, noise="sample", max_iter=100, **options)
    variances = model.noise_variance * model.noise_scale["sample"]
    assert float(variances[1:40].median()) == pytest.approx(0.01 * share, rel=0.3)
    assert model.noise_variance > 0.002
    return model


@pytest.mark.parametrize("kind", BLANKS)
def test_the_others_keep_their_variance(kind):
    assert_sound(with_blanks(BLANKS[kind]))


def test_where_most_are_blank_the_variance_is_that_of_a_plain_fit():
    assert_sound(with_blanks(0.0, 60).chunk(sample=50, m0=5), share=0.4, center=False)


def test_also_among_visits():
    visited = np.random.default_rng(0).random((100, 12, 1)) < 0.4
    assert assert_sound(with_blanks(0.0).where(visited), smooth={"m0": 1e-9}, n_starts=2).converged


def test_counts_that_merely_share_their_sums_are_not_blank():
    rng = np.random.default_rng(0)
    shuffled = rng.permuted(np.tile(np.arange(120) % 2, (100, 1)), axis=1).reshape(DA.shape)
    assert DA.copy(data=shuffled).supcp.fit(None, "sample", 1, noise="sample", tol=1e-5).converged
