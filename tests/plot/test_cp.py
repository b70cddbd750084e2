"""The plots of a least-squares CP model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.plot.figures import assert_legible
from tests.plot.models import BROKEN, data, texts
from xsupcp.plot import CPPlots

DA = data()


@pytest.fixture(scope="module")
def model():
    return DA.supcp.parafac(2, "id")


def test_it_offers_only_what_needs_no_covariates():
    names = {name for name in dir(CPPlots) if not name.startswith("_")}
    assert names == {
        *("overview", "loadings", "scores", "convergence"),
        *("residuals", "sample", "outliers"),
    }


def test_the_overview_has_the_loadings_and_no_effects(model):
    figure = model.plot.overview()
    assert len(figure.axes) == 4
    assert_allclose(figure.axes[3].containers[0].datavalues, model.loadings["gene"][:, 1])
    assert_legible(figure)


def test_scores_are_coloured_by_a_coordinate_only_if_asked(model):
    plain = model.plot.scores()
    assert_allclose(plain.axes[0].collections[0].get_offsets(), model.scores)
    (legend,) = model.plot.scores("site").legends
    assert texts(legend.get_texts()) == [BROKEN, "_s", "s2", "s10"]


def test_the_plots_of_misfit_show_the_models_numbers(model):
    plot, table = model.plot, model._model.outliers(DA)
    points = np.vstack([each.get_offsets() for each in plot.outliers(DA).axes[0].collections])
    assert_allclose(np.sort(points[:, 1]), np.sort(table.residual))
    figure = plot.residuals(DA)
    assert texts(figure.legends[0].get_texts()) == ["the fit's RMS error"]
    assert_allclose(figure.axes[0].lines[-1].get_ydata(), np.sqrt(model.mean_squared_error))
    assert_allclose(plot.sample(DA, "p2").axes[0].collections[0].get_array(), DA[2].sortby("nm"))
    fitted = model.reconstruct()[2].sortby("nm")
    assert_allclose(plot.sample(DA, "p2").axes[1].collections[0].get_array(), fitted, atol=1e-6)
    assert_allclose(plot.convergence().axes[0].lines[0].get_ydata(), model._model.history)
