import numpy as np
import pytest
import xarray as xr

import xsupcp
from tests.reference import Counted, assert_same_model, example


def grouped():
    da, design = example(41)
    site = np.array(["a"] * 35 + ["b", "b", "c", "c", "d", "d"])
    return da.assign_coords(age=("sample", design[:, 0]), site=("sample", site))


@pytest.mark.parametrize("covariates", [None, ["age", "site"], "~ age + site"])
@pytest.mark.parametrize("options", [{}, {"smooth": "m0"}, {"center": False}])
def test_each_half_is_the_fit_to_its_samples(covariates, options):
    da = grouped()
    result = da.supcp.split_half(covariates, "sample", 2, **options)
    labels = [model.scores["sample"].values for model in result.models]
    assert sorted(np.concatenate(labels)) == list(range(41))
    for model, own in zip(result.models, labels, strict=True):
        assert_same_model(model, da.sel(sample=own).supcp.fit(covariates, "sample", 2, **options))
    assert result.congruence.min() > 0.95
    assert "21 and 20 samples" in repr(result)


def test_dask_halves_are_the_same_and_share_reads(tmp_path):
    flat, design = example()
    da = xr.DataArray(flat.values.reshape(8, 5, 6, 5), dims=["a", "b", "m0", "m1"])
    da[0, 0, 0, 0] = np.nan
    counted = Counted(da, (3, 2, 6, 5))
    lazy, eager = (each.supcp.split_half(design, ["a", "b"], 2) for each in (counted.da, da))
    assert counted.reads == lazy.models[0].n_passes
    assert counted.largest < da.size
    for a, b in zip(lazy.models, eager.models, strict=True):
        assert_same_model(a, b)
        a.save(tmp_path / "half.zarr", overwrite=True)
        found = xsupcp.load(tmp_path / "half.zarr").reconstruct()
        xr.testing.assert_allclose(found, b.reconstruct(), atol=1e-2)


def test_refusals():
    da = grouped()
    with pytest.raises(ValueError, match="every level"):
        da[:-1].supcp.split_half("site", rank=2)
    with pytest.raises(ValueError, match="checkpoint"):
        da.supcp.split_half("site", rank=2, checkpoint="unused")
    with pytest.raises(TypeError, match="rank"):
        da.supcp.split_half("site")


def test_several_splits_are_lined_up_with_the_first():
    result = grouped().supcp.split_half("age", "sample", 2, n_splits=3)
    assert result.congruence.sizes == {"split": 3, "mode": 2, "component": 2}
    assert len({tuple(first.scores["sample"].values) for first, _ in result.splits}) == 3
    for table, pair in zip(result.congruence, result.splits, strict=True):
        order = xsupcp.congruence(result.models[0], pair[0])["other_component"].values
        np.testing.assert_array_equal(table, xsupcp.congruence(*pair).sel(component=order))
    assert "3 splits" in repr(result)


def test_halves_by_a_coordinate():
    da = grouped()
    da = da.assign_coords(late=da["sample"] >= 25, patient=da["sample"] // 3)
    early, late = da.supcp.split_half("age", rank=2, by="late").models
    assert_same_model(early, da[:25].supcp.fit("age", rank=2))
    assert_same_model(late, da[25:].supcp.fit("age", rank=2))
    for pair in da.supcp.split_half("age", rank=2, by="patient", n_splits=2).splits:
        first, second = (model.scores["patient"].values for model in pair)
        assert not set(first) & set(second)
        assert abs(len(first) - len(second)) <= 3
    with pytest.raises(ValueError, match="distinct splits"):
        da.assign_coords(third=da["sample"] % 3).supcp.split_half(
            "age", rank=2, by="third", n_splits=4
        )
    with pytest.raises(ValueError, match="two values"):
        da.supcp.split_half("age", rank=2, by="late", n_splits=2)
    with pytest.raises(ValueError, match="by: 'nowhere'"):
        da.supcp.split_half("age", rank=2, by="nowhere")
