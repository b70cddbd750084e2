"""Kriging in linear time, against the dense Gaussian formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from xsupcp.core.algebra import kriging
from xsupcp.core.algebra.kriging import Persistence, fit_persistence, kriged

TRUTH = Persistence(0.7, 2.0, 0.2)


def covariance(memory, a, b):
    return memory.lasting + memory.fading * np.exp(-np.abs(a[:, None] - b) / memory.reach)


def visits(n, n_cells, memory=TRUTH):
    """In no order, with weights, missing values and a visit that is repeated."""
    rng = np.random.default_rng(0)
    subjects = rng.permutation(3 * np.arange(n).repeat(rng.integers(1, 9, n)))
    times, values = rng.random(len(subjects)), np.empty((len(subjects), n_cells))
    times[np.flatnonzero(subjects == np.bincount(subjects).argmax())[:2]] = 0.5
    for own in subjects == np.unique(subjects)[:, None]:
        root = np.linalg.cholesky(covariance(memory, times[own], times[own]) + np.eye(own.sum()))
        values[own] = root @ rng.normal(size=(own.sum(), n_cells))
    values[rng.random(values.shape) < 0.2] = np.nan
    return subjects, times, values, rng.uniform(0.5, 2, values.shape)


def series(memory, subjects, times, values, weights, subject, cell):
    """A series' times, values, covariance and mean weight."""
    own = (subjects == subject) & ~np.isnan(values[:, cell])
    scale = weights[own, cell].sum() / max(own.sum(), 1)
    whole = covariance(memory, times[own], times[own]) + np.diag(scale / weights[own, cell])
    return times[own], values[own, cell], whole, scale


@pytest.mark.parametrize("memory", [TRUTH, Persistence(1, 0, 1), Persistence(0, 50, 1e-3)])
def test_it_is_the_conditional_mean(memory, monkeypatch):
    monkeypatch.setattr(kriging, "BATCH", 200)
    subjects, times, values, weights = data = visits(8, 3)
    who = np.r_[subjects, np.arange(-1, 24).repeat(2)]
    when = np.r_[times, np.random.default_rng(1).uniform(-0.3, 1.3, 50)]
    found = kriged(memory, subjects, times, values, who, when, weights)
    for row, cell in np.ndindex(found.shape):
        seen, left, whole, _ = series(memory, *data, who[row], cell)
        expected = covariance(memory, when[[row]], seen) @ np.linalg.solve(whole, left)
        assert_allclose(found[row, cell], expected, atol=2e-3 if 0.5 in seen else 1e-9)


def test_one_visit_and_none():
    one = np.array([4]), np.array([0.5]), np.array([[3.7]])
    assert_allclose(kriged(TRUTH, *one, *one[:2]), [[2.7]])
    assert_allclose(kriged(TRUTH, *(each[:0] for each in one), *one[:2]), [[0]])
    assert not fit_persistence(*one, np.ones(1)).has_memory


def test_the_fit_maximises_the_dense_likelihood():
    data = visits(30, 4)

    def deviance(memory):
        parts = [series(memory, *data, s, cell) for s in np.unique(data[0]) for cell in range(4)]
        squares = sum(
            scale * x @ np.linalg.solve(whole, x) for _, x, whole, scale in parts if len(x)
        )
        count = sum(len(part[1]) for part in parts)
        return count * np.log(squares) + sum(np.linalg.slogdet(part[2])[1] for part in parts)

    is_lone = np.bincount(data[0])[data[0]] == 1  # The fit leaves these out.
    data = [each[~is_lone] for each in data]
    found = fit_persistence(*data)
    best = deviance(found)
    for step in np.r_[np.eye(3), -np.eye(3)]:
        assert deviance(Persistence(*(found * np.exp(0.1 * step)))) > best


def test_some_of_the_series_give_the_truth(monkeypatch):
    monkeypatch.setattr(kriging, "MOST_FITTED", 20_000)
    assert_allclose(fit_persistence(*visits(200, 40)[:3], np.ones(1)), TRUTH, rtol=0.3)


def test_white_noise_has_no_memory():
    assert not fit_persistence(*visits(50, 5, kriging.NO_MEMORY)[:3], np.ones(1)).has_memory
