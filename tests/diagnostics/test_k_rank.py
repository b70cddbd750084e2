from itertools import combinations

import numpy as np
import pytest

from xsupcp.diagnostics import k_rank
from xsupcp.diagnostics.k_rank import k_rank_bounds


def by_definition(matrix):
    columns = range(matrix.shape[1])
    for k in columns:
        if any(np.linalg.matrix_rank(matrix[:, s]) <= k for s in combinations(columns, k + 1)):
            return k
    return len(columns)


@pytest.mark.parametrize("most_subsets", [20_000, 6, 0])
def test_the_bounds_hold_at_any_scale_and_meet_when_cheap(monkeypatch, most_subsets):
    monkeypatch.setattr(k_rank, "_MOST_SUBSETS", most_subsets)
    rng = np.random.default_rng(0)
    for _ in range(150):
        matrix = rng.integers(-1, 3, rng.integers(1, 7, 2)).astype(float)
        lower, upper = k_rank_bounds(matrix * 10.0 ** rng.integers(-200, 200, matrix.shape[1]))
        assert lower <= by_definition(matrix) <= upper
        assert lower == upper or most_subsets < 20_000


def test_high_ranks_need_no_enumeration():
    matrix = np.random.default_rng(0).standard_normal((200, 100))
    assert k_rank_bounds(matrix) == (100, 100)
    lower, upper = k_rank_bounds(matrix[:50])
    assert 2 <= lower < upper == 50
