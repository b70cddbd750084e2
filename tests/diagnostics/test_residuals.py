"""Residuals, outliers and core consistency, which share one reduction."""

import numpy as np
import pytest
import tlviz
import xarray as xr

from tests.datasets import FLUOROPHORES
from tests.reference import Counted, dense, example, kronecker, parameters


def with_gaps(da, share=0.2):
    return da.where(np.random.default_rng(1).random(da.shape) > share)


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize(("rank", "shape"), [(1, (6, 5)), (2, (6, 5)), (3, (7, 2, 4))])
def test_agreement_with_tlviz(center, rank, shape):
    da, design = example(shape=shape, rank=3)
    da = da.transpose("m0", "sample", ...)
    model = da.supcp.fit(design, "sample", rank, center=center)
    cp, values, found = model.to_tensorly(), (da - model.mean).values, model.outliers(da)
    expected = tlviz.model_evaluation.core_consistency(cp, values)
    assert model.core_consistency(da) == pytest.approx(expected, abs=1e-6)
    np.testing.assert_allclose(found.leverage, tlviz.outliers.compute_leverage(cp.factors[1]))
    sse = tlviz.outliers.compute_slabwise_sse(tlviz.utils.cp_to_tensor(cp), values, False, 1)
    np.testing.assert_allclose(found.residual, sse)


def test_core_consistency_fills_gaps_from_the_fit():
    da, design = example()
    da = with_gaps(da).where(da.m0 > 0)
    model = da.supcp.fit(design, "sample", 2)
    filled = (da.fillna(model.reconstruct()) - model.mean).fillna(0).values
    expected = tlviz.model_evaluation.core_consistency(model.to_tensorly(), filled)
    assert model.core_consistency(da) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("along", ["sample", "m0", ["m1", "m0"], ["m1", "sample"], []])
@pytest.mark.parametrize("rank", [0, 2])
def test_residuals_on_the_callers_grid(along, rank):
    da, design = example()
    da = with_gaps(da)
    model = da.supcp.fit(design, "sample", rank)
    part = da.isel(sample=[7, 3, 20], m0=[4, 0, 1]).transpose("m1", "sample", "m0")
    left = part - model.reconstruct(part, design[[7, 3, 20]])
    xr.testing.assert_allclose(model.residuals(part, design[[7, 3, 20]]), left)
    expected = (left**2).mean([dim for dim in da.dims if dim not in np.atleast_1d(along)])
    found = model.residuals(part, design[[7, 3, 20]], along=along)
    xr.testing.assert_allclose(found, expected.transpose(*found.dims))
    assert not model.outliers(da).outlier.any()


@pytest.mark.parametrize("labelled", [True, False])
def test_covariates_are_remembered_only_for_the_training_samples(labelled):
    both, design = example(80, noise=2)
    da, new = both[:40], both[40:].assign_coords(sample=np.arange(40))
    if not labelled:
        da, new = da.drop_vars("sample"), new.drop_vars("sample")
    model = da.supcp.fit(design[:40], "sample", 2)
    xr.testing.assert_allclose(model.residuals(da), da - model.reconstruct())
    if labelled:
        xr.testing.assert_allclose(model.outliers(da[5]), model.outliers(da).isel(sample=5))
    p = parameters(model)
    spread = p["factor_covariance"] + np.cov((design[:40] @ p["coefficients"]).T, ddof=0)
    usual = np.tile(design[:40].mean(axis=0), (40, 1))
    scores = dense(model, new, usual, factor_covariance=spread)[1]
    fitted = (scores @ kronecker(p["loadings"]).T + p["mean"]).reshape(new.shape)
    np.testing.assert_allclose(model.residuals(new), new - fitted, atol=1e-9)


@pytest.mark.parametrize("chunks", [(7, 6, 5), (9, 4, 2)])
def test_dask_gives_the_same_from_one_read(chunks):
    da, design = example()
    da = with_gaps(da)
    model = da.supcp.fit(design, "sample", 2)
    for diagnose in (
        model.outliers,
        model.residuals,
        lambda x: model.residuals(x, along="m1"),
        lambda x: xr.DataArray(model.core_consistency(x)),
    ):
        counted = Counted(da, chunks)
        found = diagnose(counted.da)
        assert counted.reads == 1
        assert counted.largest < da.size
        xr.testing.assert_allclose(found.compute(), diagnose(da))
    assert model.residuals(counted.da).chunks == counted.da.chunks


def test_several_sample_dimensions_in_chunks():
    da, design = example()
    da = xr.DataArray(da.values.reshape(8, 5, 6, 5), dims=["a", "b", "m0", "m1"])
    model = da.chunk(a=3, b=2).supcp.fit(design, ["a", "b"], 2)
    for data in (da, da.chunk(a=5, b=3)):
        xr.testing.assert_allclose(model.residuals(data), da - model.reconstruct())
        xr.testing.assert_allclose(model.outliers(data), model.outliers(da, design))
    np.testing.assert_array_equal(model.to_tensorly()[1][0], model.scores.values.reshape(40, 2))


def test_clean_samples_are_rarely_flagged():
    flags = []
    for seed in range(10):
        da, design = example(90, (12, 9), seed=seed)
        da = with_gaps(da, np.linspace(0, 0.6 * (seed % 2), 90)[:, None, None])
        model = da[::3].supcp.fit(design[::3], "sample", 2)
        flags += [model.outliers(part).outlier.values for part in (da[::3], da[1::3], da[2:15:3])]
    assert np.concatenate(flags).mean() < 0.01


def test_outliers_of_each_kind_are_flagged():
    da, design = example(60, (12, 9))
    noise = np.random.default_rng(2).standard_normal(da.shape)
    clean = da.supcp.fit(design, "sample", 2)
    assert clean.outliers(da + noise).outlier.all()
    assert clean.outliers((da + noise)[0]).outlier
    da[3] += 5 * noise[3]
    da[4] += noise[4]
    da[4, 3:] = da[9] = np.nan
    da[5] += 80 * kronecker(parameters(clean)["loadings"])[:, 0].reshape(12, 9)
    found = da.supcp.fit(design, "sample", 2).outliers(da)
    assert list(found.sample[found.outlier]) == [3, 4, 5]
    assert found.leverage[5] > found.leverage_limit
    assert found.n_observed[9] == 0


def test_dorrit_fifth_sample(dorrit):
    found = dorrit.supcp.fit(list(FLUOROPHORES), "sample", 4, center=False).outliers(dorrit)
    assert found.residual.values.argmax() == 4
    assert found.outlier[4]
    assert found.outlier.sum() <= 4


def test_refusals():
    da, design = example()
    model = da.supcp.fit(design, "sample", 0)
    with pytest.raises(ValueError, match="along"):
        model.residuals(da, along="nope")
    with pytest.raises(ValueError, match="rank 0"):
        model.core_consistency(da)
    with pytest.raises(ValueError, match="no observed cell"):
        model.outliers(da * np.nan)
