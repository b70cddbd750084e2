"""The options of a fit, and its errors."""

import numpy as np
import pytest

import xsupcp
from tests.reference import Counted, example

DA, DESIGN = example(60, (7, 6), rank=3)


@pytest.mark.parametrize("order", ["total", "residual", "covariates"])
def test_order(order):
    model = DA.supcp.fit(DESIGN, "sample", 3, order=order)
    residual = np.diag(model.factor_covariance)
    covariates = (DESIGN @ model.coefficients.values).var(axis=0)
    key = {"total": residual + covariates, "residual": residual, "covariates": covariates}[order]
    assert (np.diff(key) < 0).all()


def test_signs_change_no_reconstruction():
    by_sum, by_first = (DA.supcp.fit(DESIGN, "sample", 3, sign=sign) for sign in ("sum", "first"))
    for mode in by_sum.loadings:
        assert (by_sum.loadings[mode].sum(mode) > 0).all()
        assert (by_first.loadings[mode][0] > 0).all()
        np.testing.assert_allclose((by_sum.loadings[mode] ** 2).sum(mode), 1)
    np.testing.assert_allclose(by_sum.reconstruct(), by_first.reconstruct(), atol=1e-12)


@pytest.mark.parametrize("method", ["auto", "em"])
def test_stopping_short_warns(method):
    with pytest.warns(xsupcp.ConvergenceWarning, match="max_iter=2") as caught:
        model = DA.supcp.fit(DESIGN, "sample", 3, max_iter=2, method=method)
    assert not model.converged
    assert len(model.history) <= 2
    assert caught[0].filename == __file__


@pytest.mark.parametrize("init", ["auto", "random"])
def test_starts_are_counted(init):
    model = DA.supcp.fit(DESIGN, "sample", 3, init=init, n_starts=5)
    assert model.n_starts == 5
    assert 2 <= model.n_agreeing <= 5


def test_progress(capsys):
    DA.supcp.fit(DESIGN, "sample", 2)
    assert capsys.readouterr() == ("", "")
    DA.supcp.fit(DESIGN, "sample", 2, progress=True)
    assert "pass 2" in capsys.readouterr().err


@pytest.mark.parametrize("rank", [1, 5, 10])
@pytest.mark.parametrize("q", [0, 4])
def test_a_default_fit_reads_at_most_eight_times(rank, q):
    da, design = example(600, (24, 20), rank, q, noise=0.5, seed=rank)
    store = Counted(da, (100, -1, -1))
    model = store.da.supcp.fit(design, "sample", rank)
    assert store.reads == model.n_passes <= 8
    assert store.largest == da.size / 6


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("rank", -1),
        ("rank", 2.5),
        ("rank", True),
        ("rank", "best"),
        ("covariance", "diag"),
        ("method", "als"),
        ("init", "svd"),
        ("n_starts", 0),
        ("max_iter", 0),
        ("tol", -1.0),
        ("tol", float("nan")),
        ("order", "size"),
        ("sign", None),
        ("center", "no"),
        ("progress", "yes"),
        ("random_state", "one"),
    ],
)
def test_a_bad_option_is_named_before_any_read(option, value):
    store = Counted(DA, (20, -1, -1))
    with pytest.raises((ValueError, TypeError), match=option):
        store.da.supcp.fit(DESIGN, "sample", **{option: value})
    assert store.reads == 0


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("sample", [0, 59])
def test_infinity_is_refused(lazy, sample):
    da = DA.copy()
    da[sample, 1, 2] = -np.inf
    with pytest.raises(ValueError, match="infinite"):
        (da.chunk(sample=20) if lazy else da).supcp.fit(DESIGN, "sample", 2)


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("value", [0.0, 0.1])
def test_constant_data_is_refused(center, value):
    with pytest.raises(ValueError, match="constant"):
        (DA * 0 + value).supcp.fit(DESIGN, "sample", 2, center=center)


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        ("fit", {"rank": 10_000}, "rank can be at most 2,000"),
        ("fit", {"rank": 500}, "rank=500 is far too high"),
        ("fit", {"rank": 2, "n_starts": 10**8}, "n_starts can be at most 10,000"),
        ("fit", {"rank": 9, "n_starts": 10_000, "memory_limit": "10MB"}, "lower n_starts"),
        ("select_rank", {"ranks": range(10**9)}, "ranks can be at most 2,000"),
        ("select_rank", {"cv": "loo"}, "3,000 folds"),
        ("split_half", {"rank": 1, "n_splits": 10**6}, "n_splits can be at most 1,000"),
    ],
)
def test_what_could_never_finish_is_refused_before_any_read(call, options, message):
    store = Counted(example(3000, (4, 3))[0], (1000, -1, -1))
    with pytest.raises(ValueError, match=message):
        getattr(store.da.supcp, call)(None, "sample", **options)
    assert store.reads == 0


def test_slices_too_large_for_parafac_suggest_another_dimension():
    with pytest.raises(ValueError, match="longer dimension as sample_dim"):
        example(4, (60, 50))[0].supcp.parafac(2, "sample", nonnegative=True, memory_limit="20kB")
