"""Fits against the dense multivariate normal."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import xsupcp
from tests.reference import dense, example, parameters
from xsupcp.core.algebra.likelihood import shrink


@settings(max_examples=60)
@given(
    shape=st.lists(st.integers(2, 4), min_size=1, max_size=3).filter(lambda s: np.prod(s) > 3),
    n=st.integers(8, 30),
    rank=st.integers(0, 3),
    q=st.integers(0, 3),
    center=st.booleans(),
    covariance=st.sampled_from(["diagonal", "full"]),
    method=st.sampled_from(["auto", "em"]),
    seed=st.integers(0, 99),
)
def test_agrees_with_a_dense_normal(shape, n, rank, q, center, covariance, method, seed):
    da, design = example(n, shape, q=q, noise=1.0, seed=seed, offset=seed % 3)
    options = {"center": center, "covariance": covariance, "method": method, "max_iter": 40}
    with warnings.catch_warnings(action="ignore", category=xsupcp.ConvergenceWarning):
        model = da.supcp.fit(design, "sample", rank, **options)
    values, scores = dense(model, da, design)
    assert model.log_likelihood == pytest.approx(values.sum(), rel=1e-8)
    np.testing.assert_allclose(model.scores, scores, rtol=1e-8, atol=1e-8)
    assert model.history[-1] == model.log_likelihood
    assert np.diff(model.history).min(initial=0) >= -1e-10 * abs(model.log_likelihood)

    new, new_design = example(5, shape, q=q, seed=seed + 1)
    values, scores = dense(model, new, new_design)
    np.testing.assert_allclose(model.score_samples(new, new_design), values, rtol=1e-8)
    np.testing.assert_allclose(model.transform(new, new_design), scores, rtol=1e-8, atol=1e-8)
    assert model.score(new, new_design) == pytest.approx(values.sum(), rel=1e-8)


@pytest.mark.parametrize("covariance", ["diagonal", "full"])
@pytest.mark.parametrize("center", [True, False])
def test_no_small_change_raises_the_likelihood(covariance, center):
    da, design = example(30, (4, 3), offset=0.3)
    model = da.supcp.fit(design, "sample", 2, covariance=covariance, center=center, tol=1e-14)
    fitted, rng = parameters(model), np.random.default_rng(0)
    steps = {name: rng.standard_normal(np.shape(fitted[name])) for name in list(fitted)[1:]}
    steps["factor_covariance"] += steps["factor_covariance"].T
    steps["factor_covariance"] *= 1 if covariance == "full" else np.eye(2)
    steps["mean"] *= center
    turns = [rng.standard_normal(v.shape) for v in fitted["loadings"]]

    def moved(size):
        changes = {name: fitted[name] + size * step for name, step in steps.items()}
        loadings = [v + size * turn for v, turn in zip(fitted["loadings"], turns, strict=True)]
        return dense(model, da, design, loadings=loadings, **changes)[0].sum()

    assert abs(moved(1e-6) - moved(-1e-6)) / 2e-6 < 1e-2
    assert max(moved(1e-3), moved(-1e-3)) < model.log_likelihood


@pytest.mark.parametrize("center", [True, False])
def test_a_summary_of_few_rows_reaches_a_stationary_point_of_the_whole(center):
    da, design = example(400, (22, 20), rank=3, noise=2.0, offset=0.01)
    model = da.supcp.fit(design, "sample", 3, center=center)
    assert model.n_passes > 2
    assert model.score(da, design) == pytest.approx(model.log_likelihood, rel=1e-12)
    assert np.diff(model.history).min() >= -1e-7
    plain = da.supcp.fit(design, "sample", 3, center=center, method="em", tol=1e-12)
    assert model.log_likelihood == pytest.approx(plain.log_likelihood, abs=2e-3)


def test_em_takes_the_steps_of_the_paper():
    da, design = example(20, (4, 3))
    with warnings.catch_warnings(action="ignore", category=xsupcp.ConvergenceWarning):
        before, after = (
            da.supcp.fit(design, "sample", 2, method="em", n_starts=1, max_iter=k) for k in (3, 4)
        )
    p, y, x = parameters(before), design - design.mean(0), (da - da.mean("sample")).values
    (a, b), noise = p["loadings"], p["noise_variance"]
    precision = np.linalg.inv(p["factor_covariance"])
    spread = np.linalg.inv((a.T @ a) * (b.T @ b) / noise + precision)
    u = (y @ p["coefficients"] @ precision + np.einsum("nij,ir,jr->nr", x, a, b) / noise) @ spread
    moment = u.T @ u + 20 * spread
    a = np.einsum("nij,nr,jr->ir", x, u, b) @ np.linalg.inv((b.T @ b) * moment)
    b = np.einsum("nij,nr,ir->jr", x, u, a) @ np.linalg.inv((a.T @ a) * moment)
    coefficients = np.linalg.lstsq(y, u)[0]
    error = x - np.einsum("nr,ir,jr->nij", u, a, b)
    stepped = {
        "loadings": [a, b],
        "coefficients": coefficients,
        "factor_covariance": np.diag(((u - y @ coefficients) ** 2).mean(0) + np.diag(spread)),
        "noise_variance": ((error**2).sum() + 20 * np.vdot((a.T @ a) * (b.T @ b), spread)) / x.size,
    }
    expected = dense(before, da, design, **stepped)[0].sum()
    assert after.log_likelihood == pytest.approx(expected, rel=1e-10)


def test_a_variance_can_be_exactly_zero():
    rng = np.random.default_rng(0)
    da, design = example(30, (5, 4), rank=0, noise=0.1)
    noise = da.values.reshape(30, -1)
    pattern = np.outer(rng.standard_normal(5), rng.standard_normal(4)).ravel()
    noise -= 0.9 * np.outer(noise @ pattern, pattern) / (pattern @ pattern)
    noise += np.outer(design[:, 0], pattern)
    assert da.supcp.fit(design, "sample", 1).factor_covariance.item() == 0


def test_the_determinant_has_no_bias_where_loadings_nearly_coincide():
    # Twenty pairs whose Γ has the eigenvalues 2 − ε and ε, with variances of 1/ε.
    small = 2.0**-40
    overlap = np.kron(np.eye(20), [[1, 1 - small], [1 - small, 1]])
    log_det = shrink(overlap, np.eye(40) / small, np.eye(40))[2]
    assert log_det / 20 == pytest.approx(np.log(2 / small) + np.log(2), abs=5e-4)
