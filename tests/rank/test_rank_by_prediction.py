import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.inference.test_classes import classes
from tests.plot.figures import assert_legible
from tests.reference import Counted, kronecker
from xsupcp import RankWarning


def select(da, covariates="site", ranks=(0, 1, 2, 3), **options):
    options = {"criterion": "prediction", "random_state": 0, "cv": 3} | options
    return da.supcp.select_rank(covariates, "sample", ranks, **options)


@pytest.fixture(scope="module")
def da():
    return classes(90, effect=2, size=4, age=1.0)


@pytest.fixture(scope="module")
def chosen(da):
    return select(da, ["site", "age"], (0, 1, 2, 4))


@pytest.mark.parametrize("options", [{}, {"groups": "unit"}, {"covariance": "zero"}], ids=str)
def test_the_error_is_that_of_fits_to_the_other_folds(options):
    da = classes(90, effect=2, size=4, age=1.0, repeats=2)
    da = da.assign_coords(third=da.unit % 3)
    with pytest.warns(RankWarning, match="error of held-out covariates was still falling"):
        ours = select(da, ["site", "age"], [0, 2], cv="third", **options)
    truth = da.site.values[:, None] == np.array(list("abc"))
    for rank in (0, 2):
        for fold in range(3):
            test = da.third.values == fold
            model = da[~test].supcp.fit(["site", "age"], "sample", rank, **options)
            site = model.predict_proba(da[test], "site").values - truth[test]
            age = model.predict_covariates(da[test])["estimate"][:, 2] - da.age[test]
            expected = (np.sum(site**2) / truth.var(0).sum() + np.sum(age**2) / da.age.var()) / 180
            assert_allclose(ours.prediction_error.sel(rank=rank)[fold], expected, rtol=2e-3)


def test_folds_and_reads_are_those_of_the_likelihood(da):
    stores = [Counted(da, (30, -1, -1)) for _ in range(2)]
    ours = select(stores[0].da, ranks=[0, 2, 3], groups="unit")
    theirs = select(stores[1].da, ranks=[0, 2, 3], groups="unit", criterion="likelihood")
    xr.testing.assert_allclose(ours.log_likelihood, theirs.log_likelihood)
    assert stores[0].reads <= stores[1].reads + 1
    assert theirs.prediction_error is None
    assert "prediction_error" not in vars(theirs)  # which is what a model file gets


def test_units_and_coding_do_not_matter(da, chosen):
    other = (1e6 * da).assign_coords(age=1e-7 * da.age + 1)
    ours = select(other, "~ age + C(site, contr.sum)", (0, 1, 2, 4))
    assert_allclose(ours.prediction_error, chosen.prediction_error, rtol=0.01)


def test_the_search_goes_past_components_that_predict_nothing():
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.standard_normal((16, 8)))[0]
    scores = rng.standard_normal((300, 8)) * [*[30] * 7, 5]
    values = scores @ basis.T + rng.standard_normal((300, 16))
    dose = scores[:, 7] + rng.standard_normal(300)
    ours = select(xr.DataArray(values, {"dose": ("sample", dose)}, ("sample", "x")), "dose", None)
    errors = ours.prediction_error.sum("fold")
    assert ours.rank >= 8
    assert errors.sel(rank=ours.rank) < 0.1 < 0.9 < errors.sel(rank=6)


def test_components_that_predict_nothing_are_not_chosen():
    rng = np.random.default_rng(0)
    basis = kronecker([np.linalg.qr(rng.standard_normal((k, 3)))[0] for k in (6, 5)])
    scores = rng.standard_normal((90, 3)) * [30, 5, 5]
    values = (scores @ basis.T + 0.1 * rng.standard_normal((90, 30))).reshape(90, 6, 5)
    dose = scores[:, 0] + 10 * rng.standard_normal(90)
    da = xr.DataArray(values, {"dose": ("sample", dose)}, ("sample", "m0", "m1"))
    ours = select(da, "dose")
    assert ours.rank == 1
    assert ours.log_likelihood.sum("fold").idxmax() == 3


def test_rank_zero_comes_with_a_warning():
    with pytest.warns(RankWarning, match="no component lowers the error"):
        assert select(classes(60, effect=0), ranks=[0, 3]).rank == 0


def test_missing_cells_a_rare_level_and_a_test_fraction(da):
    gappy = da.where(np.random.default_rng(0).random(da.shape) > 0.1).where(da["sample"] != 4)
    gappy = gappy.assign_coords(site=da.site.where(da["sample"] > 0, "d"))
    with pytest.warns(RankWarning, match="still falling"):
        errors = select(gappy, ranks=[0, 2], cv=0.4).prediction_error
    assert errors.shape == (2, 1)
    assert 0 < errors[1] < errors[0]


def test_it_needs_covariates(da):
    with pytest.raises(ValueError, match="needs covariates"):
        select(da, None)


@pytest.mark.parametrize("criteria", [("prediction", "likelihood"), ("likelihood", "prediction")])
def test_a_checkpoint_belongs_to_one_criterion(da, tmp_path, criteria):
    options = {"ranks": [0, 2, 3], "checkpoint": tmp_path / "state.npz"}
    first = select(da, criterion=criteria[0], **options)
    store = Counted(da, (30, -1, -1))
    assert repr(select(store.da, criterion=criteria[0], **options)) == repr(first)
    assert store.reads == 1
    with pytest.raises(ValueError, match="another fit: its criterion"):
        select(da, criterion=criteria[1], **options)


def test_it_prints_plots_and_pickles(chosen):
    errors, lines = chosen.prediction_error.sum("fold").values, repr(chosen).splitlines()
    assert lines[0] == f"<RankSelection: rank {chosen.rank}, by prediction in 3 folds>"
    assert lines[1].endswith("prediction error")
    assert_allclose([float(line.split()[2]) for line in lines[2:]], errors, rtol=1e-3)
    figure = chosen.plot()
    assert_allclose(figure.axes[1].lines[3].get_ydata(), errors)
    assert_legible(figure)
    assert repr(pickle.loads(pickle.dumps(chosen))) == repr(chosen)


def test_halves_count_groups_and_not_their_samples():
    with pytest.raises(ValueError, match="12 groups with data, and there are 10"):
        select(classes(60, repeats=6), criterion="replication", cv=None, groups="unit")
