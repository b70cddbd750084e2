import numpy as np
import pytest

from xsupcp.core.algebra import curvature
from xsupcp.core.algebra.sketch import Sketch, Totals
from xsupcp.core.algebra.tensor import khatri_rao, random_starts, split
from xsupcp.core.algebra.updates import Iteration
from xsupcp.core.search import steps

RANK, N, N_FIXED, DAMPING = 3, 30, 2, 0.05


def differences(function, point):
    """The derivatives of a function, with a row for each entry of the point."""
    nudges = 1e-6 * np.eye(point.size).reshape(-1, *point.shape)
    return np.array([(function(point + h) - function(point - h)) / 2e-6 for h in nudges])


@pytest.mark.parametrize("most_unknowns", [1000, 0])
@pytest.mark.parametrize("shape", [(5, 4), (4, 2, 3)])
def test_the_step_is_fisher_scoring_for_a_dense_normal(shape, most_unknowns, monkeypatch):
    settings = {"MOST_UNKNOWNS": most_unknowns, "RESIDUAL": 1e-9, "MOST_ITERATIONS": 200}
    for name, value in settings.items():
        monkeypatch.setattr(curvature, name, value)
    rng = np.random.default_rng(0)

    def components(loadings):
        return khatri_rao(split(loadings, shape))

    (point,) = random_starts(shape, RANK, 1, rng)
    W = components(point)
    X = 5 * rng.standard_normal((N, RANK)) @ W + rng.standard_normal((N, W.shape[1]))
    here = Iteration(Sketch(X, shape, Totals(N, X.size, np.vdot(X, X), N_FIXED)), point[None])
    now = here.evaluate("diagonal", np.full((1, RANK, RANK), np.nan))
    noise, ratio, effects = now.noise_variance[0], now.ratio[0], now.scores[0, :, :N_FIXED]

    def covariance(loadings):
        return noise * (np.eye(W.shape[1]) + components(loadings).T @ ratio @ components(loadings))

    def log_likelihood(loadings):
        left = np.vstack([X[:N_FIXED] - effects.T @ components(loadings), X[N_FIXED:]])
        full = covariance(loadings)
        return (
            -(N * np.linalg.slogdet(full)[1] + np.vdot(left.T, np.linalg.solve(full, left.T))) / 2
        )

    def solve(now):
        found = curvature.gauss_newton(
            here.factors, here.targets(now), now, N, N_FIXED, np.array([DAMPING]), 0 * here.point
        )
        return [each.ravel() for each in found]

    np.testing.assert_allclose(solve(now)[0] / noise, differences(log_likelihood, point), atol=1e-5)

    # With scores whose squares are just what the model expects, the information is Fisher's own.
    precision = np.linalg.inv(covariance(point))
    expected = N * noise**2 * ratio @ W @ precision @ W.T @ ratio
    scores = now.scores.copy()
    scores[0, :, N_FIXED:] = np.linalg.cholesky(expected) @ np.eye(RANK, N - N_FIXED)
    gradient, step = solve(now._replace(scores=scores))

    turns = precision @ differences(covariance, point)
    information = N / 2 * np.einsum("aij,bji->ab", turns, turns)
    moves = differences(components, point)
    means = effects.T @ moves @ (np.eye(W.shape[1]) - np.linalg.pinv(W) @ W)
    information += np.einsum("aij,bij->ab", means, means) / noise
    moment = scores[0] @ scores[0].T + now.spread[0]
    mode = np.tile(np.repeat(range(len(shape)), shape), RANK)
    normal = np.einsum("arc,rs,bsc->ab", moves, moment, moves) * (mode == mode[:, None])
    np.testing.assert_allclose((noise * information + DAMPING * normal) @ step, gradient, atol=1e-4)


def test_a_valley_takes_few_iterations_to_the_maximum_that_em_reaches(serology, monkeypatch):
    options = {"init": "random", "n_starts": 1, "tol": 1e-11}
    model = serology.supcp.fit(["severity"], "sample", 3, **options)
    monkeypatch.setattr(steps, "ALIKE", 2)
    by_em = serology.supcp.fit(["severity"], "sample", 3, **options)
    assert model.log_likelihood == pytest.approx(by_em.log_likelihood, abs=1e-3)
    assert len(model.history) < len(by_em.history) / 2
    assert (np.diff(model.history) >= -1e-8).all()
