import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_array_equal

from tests.plot.models import data, fit


def pixels(figure):
    return np.ma.filled(figure.axes[0].collections[0].get_array(), np.nan)


def coast(**further):
    """Land at y=3, x=1. At y=0, x=0 only the first position of the further mode is missing."""
    da = data(x=range(3), **further, y=[3, 0, 1, 2])
    da = da.where((da.y != 3) | (da.x != 1))
    for dim, labels in further.items():
        da.loc[{"y": 0, "x": 0, dim: labels[0]}] = np.nan
    return da


@pytest.mark.parametrize("further", [{}, {"depth": [5, 10]}])
def test_land_is_blank_only_on_request(further):
    plot = fit(coast(**further), rank=1).plot
    expected = pixels(plot.loadings()).copy()
    assert np.isfinite(expected).all()
    expected[3, 1] = np.nan
    assert_array_equal(pixels(plot.loadings(fill_unobserved=False)), expected)


def test_land_is_transparent_in_colour():
    figure = fit(coast(band=[0, 1, 2]), rank=1).plot.loadings(fill_unobserved=False)
    assert np.argwhere(pixels(figure)[..., 3] == 0).tolist() == [[3, 1]]


def test_curves_cannot_blank_land():
    plot = fit(coast(), rank=1).plot
    with pytest.raises(ValueError, match=r"cannot blank.*\(1 of 12\).*kind='image'"):
        plot.loadings(kind="profile", fill_unobserved=False)
    with pytest.raises(TypeError, match="fill_unobserved must be True or False"):
        plot.loadings(fill_unobserved="no")
    assert not pyplot.get_fignums()


def test_gaps_in_the_loadings_are_blank_already():
    figure = fit(coast(), rank=1, modes=[("y", "x")]).plot.loadings(fill_unobserved=False)
    assert np.argwhere(np.isnan(pixels(figure))).tolist() == [[3, 1]]
    da = data(a=range(4), b=range(3))
    figure = fit(da.where(da.a != 2), rank=1).plot.loadings(fill_unobserved=False)
    assert np.isnan(figure.axes[0].lines[0].get_ydata()).tolist() == [False, False, True, False]
