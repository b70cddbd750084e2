import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from tests.plot.figures import assert_legible
from xsupcp.model.rank_selection import RankSelection


def selection(rank, ranks, values):
    return RankSelection(rank, xr.DataArray(values, {"rank": ranks}, ("rank", "fold")))


def test_totals_and_differences_are_drawn_by_rising_rank():
    figure = selection(2, [0, 4, 2], [[-900.0, -800], [-30, -25], [-20, -27]]).plot()
    left, right = figure.axes
    assert_array_equal(left.lines[0].get_xydata(), [[0, -1700], [2, -47], [4, -55]])
    assert_array_equal(left.lines[1].get_xdata(), [2, 2])
    gaps = [line.get_ydata() for line in right.lines[:3]]
    assert_array_equal(gaps, [[-880, 0, -10], [-773, 0, 2], [-1653, 0, -8]])
    assert_legible(figure)


@pytest.mark.parametrize(
    ("ranks", "values"),
    [([0], [[-5.0]]), ([0, 1], [[-5.0], [-np.inf]]), ([0, 50], [[-1e9], [-9e9]])],
)
def test_odd_searches_are_legible(ranks, values):
    assert_legible(selection(0, ranks, values).plot())
