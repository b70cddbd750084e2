import numpy as np
import pytest

import xsupcp
from tests.reference import Counted, example

DA, DESIGN = example(50, (8, 7), rank=3)


def test_auto_finds_the_rank():
    model = DA.supcp.fit(DESIGN, "sample")
    assert model.rank == model.rank_selection.rank == 3
    assert model.rank_selection.log_likelihood.sizes == {"rank": 7, "fold": 5}


@pytest.mark.parametrize("method", ["auto", "em"])
@pytest.mark.parametrize(("n", "shape"), [(51, (8, 7)), (600, (22, 21))])
def test_a_fold_is_scored_by_a_fit_to_the_other_samples_alone(n, shape, method):
    da, design = example(n, shape, offset=3.0)
    da = da.assign_coords(batch=("sample", np.arange(n) % 3))
    options = {"cv": "batch", "method": method}
    selection = da.supcp.select_rank(design, "sample", [0, 2, 3], **options)
    test = da["batch"].values == 1
    for rank in (0, 2):
        model = da[~test].supcp.fit(design[~test], "sample", rank)
        held_out = selection.log_likelihood.sel(rank=rank)[1]
        assert held_out == pytest.approx(model.score(da[test], design[test]), abs=0.1)


@pytest.mark.parametrize(("cv", "n_folds"), [(3, 3), (0.5, 1), ("loo", 12)])
def test_kinds_of_fold(cv, n_folds):
    selection = DA[:12].supcp.select_rank(None, "sample", [1, 3, 6], cv=cv)
    assert selection.log_likelihood.sizes["fold"] == n_folds


def test_folds_over_several_sample_dimensions_do_not_depend_on_chunks():
    da = DA.drop_vars("sample").coarsen(sample=5).construct(sample=("subject", "visit"))
    tables = [
        x.supcp.select_rank(None, ["subject", "visit"], [1, 3, 5]).log_likelihood[:2]
        for x in (da, da.chunk(subject=4, visit=2))
    ]
    np.testing.assert_allclose(*tables, rtol=1e-5)


def test_pure_noise_has_rank_zero_and_warns():
    da, design = example(60, (8, 7), rank=0)
    with pytest.warns(xsupcp.RankWarning, match="rank 0"):
        assert da.supcp.fit(design, "sample").rank == 0


def test_the_ceiling_warns():
    with pytest.warns(xsupcp.RankWarning, match="still rising at rank 2"):
        DA.supcp.select_rank(DESIGN, "sample", [1, 2])


def test_a_high_rank_is_found_between_the_long_steps():
    da, _ = example(120, (12, 11), rank=15, q=0, noise=0.1)
    selection = da.supcp.select_rank(None, "sample", cv=0.3)
    assert selection.rank == 15
    assert 21 not in selection.log_likelihood["rank"]


def test_five_samples():
    da, design = example(5, (15, 12), q=1, noise=0.05)
    assert da.supcp.fit(design, "sample").rank == 2


@pytest.mark.parametrize("rare", ["a", "z"])
@pytest.mark.parametrize("center", [True, False])
def test_a_category_missing_from_a_fold(rare, center):
    da = DA.assign_coords(site=("sample", [rare, *["m", "n"] * 24, "m"]))
    selection = da.supcp.select_rank("site", "sample", range(6), center=center)
    assert selection.rank == 3
    assert np.isfinite(selection.log_likelihood).all()


def test_folds_and_ranks_share_reads():
    da, design = example(400, (24, 20), rank=10, noise=0.3)
    store = Counted(da, (100, -1, -1))
    model = store.da.supcp.fit(design, "sample")
    assert model.rank == 10
    assert store.reads == model.n_passes <= 25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cv": 1}, "cv must be"),
        ({"cv": 51}, "cv must be"),
        ({"cv": 0.999}, "Too few samples"),
        ({"cv": "nowhere"}, "nowhere"),
        ({"ranks": []}, "ranks is empty"),
        ({"ranks": 4}, "ranks must list"),
        ({"ranks": [1, -2]}, "ranks"),
        ({"centre": False}, "centre"),
    ],
)
def test_errors(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        DA.supcp.select_rank(DESIGN, "sample", **options)
