import sys

import numpy as np
import pytest
from matplotlib import pyplot

from tests.plot.figures import plots


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modes": "z"}, "modes has 'z'.*'a', 'b', 'c'"),
        ({"modes": ["a", "a"]}, "more than once"),
        ({"components": 0}, "components has 0.*1 to 2"),
        ({"components": [1.5]}, "components has 1.5"),
        ({"components": True}, "components has True"),
        ({"components": []}, "components is empty"),
        ({"kind": "pie"}, "kind must be"),
        ({"kind": "image"}, "needs two modes"),
        ({"kind": "contour", "modes": ["a", "c"]}, "along 'c'.*kind='image'"),
        ({"yincrease": True}, "applies to maps"),
    ],
)
def test_a_mistake_is_named_and_leaves_no_figure(options, message):
    with pytest.raises(ValueError, match=message):
        plots(a=3, b=4, c=["u", "v"])[0].loadings(**options)
    assert not pyplot.get_fignums()


def test_rank_zero_says_what_to_do():
    with pytest.raises(ValueError, match=r"rank 0.*rank=1"):
        plots(0, a=3)[0].loadings()


def test_components_may_come_from_an_array():
    plot, loadings = plots(3, a=3)
    for components, first in ((loadings["a"].k[1:], 2), (np.int64(3), 3), (range(1, 3), 1)):
        (legend,) = plot.loadings(components=components).legends
        assert legend.get_texts()[0].get_text() == f"Component {first}"


@pytest.mark.parametrize("modes", [{"y": 3, "x": 3}, {"a": 3}])
@pytest.mark.parametrize("ax", [None, "mine"])
def test_without_matplotlib_the_error_names_the_extra(monkeypatch, modes, ax):
    for name in [name for name in sys.modules if name.split(".")[0] == "matplotlib"]:
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=r"\.\[plot\]"):
        plots(**modes)[0].loadings(ax=ax)
