import numpy as np
import pytest
from numpy.testing import assert_allclose

import xsupcp
from tests.core.methods.test_missing_cells import hide
from tests.reference import example, moving_blob


def reproduced(model, da):
    return 1 - float(((da - model.reconstruct()) ** 2).sum() / ((da - model.mean) ** 2).sum())


@pytest.mark.parametrize(
    "options",
    [{}, {"covariance": "full"}, {"covariance": "zero"}, {"center": False}, {"rank": 0}],
)
def test_shares_are_those_that_predict_and_reconstruct_reproduce(options):
    da, design = example()
    model = da.supcp.fit(design, "sample", **{"rank": 2} | options)
    predicted = ((model.predict(design) - model.mean) ** 2).sum() / ((da - model.mean) ** 2).sum()
    shares = model.explained_variance()
    assert list(shares["source"]) == ["covariates", "factors", "noise"]
    explained = reproduced(model, da)
    assert_allclose(shares, [predicted, explained - predicted, 1 - explained], atol=1e-7)
    split = model.explained_variance(by_component=True)
    assert list(split["component"]) == list(range(1, model.rank + 1))
    assert_allclose(split.sum("component"), shares[:2])


@pytest.mark.filterwarnings("ignore::xsupcp.DegeneracyWarning")
@pytest.mark.parametrize("ridge", [0, "auto"])
@pytest.mark.parametrize("kinds", [(), ("common",), ("scattered",)])
def test_the_share_holds_where_components_cancel_and_cells_are_missing(kinds, ridge):
    da, design = moving_blob()
    da = hide(da, *kinds)
    model = da.supcp.fit(design, "sample", 3, ridge=ridge, tol=1e-7)
    noise = model.explained_variance().sel(source="noise")
    assert 1 - noise == pytest.approx(reproduced(model, da), abs=1e-4)
    assert f"explained:      {reproduced(model, da):.1%}" in repr(model)


def test_positions_never_observed_do_not_count():
    da, design = example()
    gappy, short = (
        each.supcp.fit(design, "sample", 2) for each in (da.where(da["m0"] > 0), da[:, 1:])
    )
    assert_allclose(gappy.explained_variance(), short.explained_variance(), atol=1e-5)


def test_draws_that_vary_more_than_the_data_come_with_a_warning():
    da, design = moving_blob()
    with pytest.warns(xsupcp.DegeneracyWarning, match="cancel"):
        model = da.supcp.fit(design, "sample", 3, ridge=0)
    with pytest.warns(xsupcp.DegeneracyWarning, match="Drawn samples vary") as caught:
        drawn = model.sample(np.tile(design, (30, 1)), random_state=0)
    said = float(str(caught[0].message).split()[3].replace(",", ""))
    ratio = ((drawn - model.mean) ** 2).mean() / ((da - model.mean) ** 2).mean()
    assert said == pytest.approx(float(ratio), rel=0.1)
