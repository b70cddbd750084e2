import numpy as np
import pytest
from matplotlib.collections import LineCollection, PolyCollection

from tests.inference.trials import trial

DA = trial(alike=0)


@pytest.fixture(scope="module")
def fitted():
    model = DA.supcp.fit(["day"], "sample", 2)
    return model, model.bootstrap(DA, n=20)


def drawn(figure, kind):
    found = [each for ax in figure.axes for each in ax.collections if isinstance(each, kind)]
    return np.concatenate([path.vertices for each in found for path in each.get_paths()])


def test_curves_get_bands_and_bars_get_error_bars(fitted):
    model, intervals = fitted
    for figure in (model.plot.loadings(intervals=intervals), intervals.plot.loadings()):
        for mode, kind in [("nm", PolyCollection), ("band", LineCollection)]:
            ends = intervals.loadings[mode][["lower", "upper"]].to_dataarray()
            assert set(drawn(figure, kind)[:, 1]) == set(ends.values.flat)


def test_the_coefficients_of_a_bootstrap_have_its_intervals(fitted):
    _, intervals = fitted
    figure = intervals.plot.coefficients(standardize=False)
    ends = intervals.coefficients[["lower", "upper"]].to_dataarray()
    assert set(drawn(figure, LineCollection)[:, 0]) == set(ends.values.flat)


def test_intervals_of_another_model_are_refused(fitted):
    with pytest.raises(ValueError, match="this model's bootstrap"):
        DA.supcp.fit(None, "sample", 1).plot.loadings(intervals=fitted[1])
