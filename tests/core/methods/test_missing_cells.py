"""NaN as missing cells."""

import warnings

import dask.array
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xsupcp
from tests.datasets import FLUOROPHORES
from tests.fixtures.checkpoints import InterruptedAfter
from tests.reference import Counted, assert_same_model, dense, example, parameters
from xsupcp.blocks import bands

KINDS = ["common", "scattered", "visits", "wavelength", "sample"]


def hide(da, *kinds, share=0.2, seed=0):
    rng, values = np.random.default_rng(seed), da.values.copy()
    if "common" in kinds:
        values[:, np.eye(*da.shape[1:3], dtype=bool)] = np.nan
    if "scattered" in kinds:
        values[rng.random(da.shape) < share] = np.nan
    if "visits" in kinds:
        values[rng.random(da.shape[:2]) < share] = np.nan
    if "wavelength" in kinds:
        values[:, :, 1] = np.nan
    if "sample" in kinds:
        values[2] = np.nan
    return da.copy(data=values)


@settings(max_examples=50)
@given(
    kinds=st.sets(st.sampled_from(KINDS), min_size=1),
    shape=st.sampled_from([(5, 4), (4, 3, 3)]),
    rank=st.integers(0, 2),
    q=st.integers(0, 2),
    center=st.booleans(),
    covariance=st.sampled_from(["diagonal", "full", "zero"]),
    method=st.sampled_from(["auto", "em"]),
    seed=st.integers(0, 99),
)
def test_any_mask_agrees_with_a_dense_normal(
    kinds, shape, rank, q, center, covariance, method, seed
):
    q = max(q, int(covariance == "zero"))
    da, design = example(25, shape, q=q, seed=seed, offset=3 * center)
    da = hide(da, *kinds, seed=seed)
    options = {"center": center, "covariance": covariance, "method": method, "max_iter": 12}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model = da.supcp.fit(design, "sample", rank, **options)
    values, scores = dense(model, da, design)
    assert model.log_likelihood == pytest.approx(values.sum(), rel=1e-8)
    np.testing.assert_allclose(model.scores, scores, rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(model.score_samples(da, design), values, rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(model.transform(da, design), scores, rtol=1e-7, atol=1e-7)
    assert np.diff(model.history).min(initial=0) >= -1e-8


@pytest.mark.parametrize("kinds", [["common"], ["scattered"], ["visits", "common", "sample"]])
def test_the_fit_is_a_maximum_in_every_parameter_and_the_mean(kinds):
    da, design = example(30, (5, 4), offset=2.0)
    da = hide(da, *kinds)
    model = da.supcp.fit(design, "sample", 2, tol=1e-13)
    fitted, rng = parameters(model), np.random.default_rng(0)
    for name, value in fitted.items():
        steps = [
            rng.standard_normal(np.shape(v)) for v in (value if name == "loadings" else [value])
        ]
        steps = [step * np.eye(2) for step in steps] if name == "factor_covariance" else steps

        def moved(size, name=name, value=value, steps=steps):
            new = (
                value + size * steps[0]
                if name != "loadings"
                else [v + size * s for v, s in zip(value, steps, strict=True)]
            )
            return dense(model, da, design, **{name: new})[0].sum()

        assert abs(moved(1e-6) - moved(-1e-6)) / 2e-6 < 2e-2, name


DA, DESIGN = example(240, (30, 26), rank=3, offset=10.0)


@pytest.mark.parametrize(("kind", "most"), [("common", 5), ("scattered", 15), ("visits", 15)])
def test_reads_and_chunks(kind, most, monkeypatch):
    da = hide(DA, kind, share=0.1)
    store, expected = Counted(da, (50, -1, -1)), da.supcp.fit(DESIGN, "sample", 3)
    assert_same_model(expected, store.da.supcp.fit(DESIGN, "sample", 3))
    assert store.reads <= most
    monkeypatch.setattr(bands, "BAND_BYTES", 100_000)
    with pytest.warns(xsupcp.ChunkingWarning):
        assert_same_model(expected, da.chunk(m0=12, m1=20).supcp.fit(DESIGN, "sample", 3))


@pytest.mark.parametrize("kinds", [["wavelength"], ["wavelength", "scattered"]])
@pytest.mark.parametrize("center", [True, False])
def test_an_unobserved_wavelength_spoils_nothing_else(kinds, center, tmp_path):
    da = hide(DA - 10, *kinds)
    model = da.supcp.fit(DESIGN, "sample", 3, center=center)
    without = da.drop_isel(m1=1).supcp.fit(DESIGN, "sample", 3, center=center)
    assert model.loadings["m1"][1].isnull().all()
    np.testing.assert_allclose(
        model.loadings["m1"].drop_isel(m1=1), without.loadings["m1"], atol=1e-4
    )
    assert model.log_likelihood == pytest.approx(without.log_likelihood, abs=0.01)
    assert model.reconstruct().isnull().sum() == DA[:, :, 1].size
    # New data that has the wavelength is scored on the others.
    expected = model.score(hide(DA - 10, "wavelength"), DESIGN)
    model.save(tmp_path / "model.zarr")
    assert xsupcp.load(tmp_path / "model.zarr").score(DA - 10, DESIGN) == pytest.approx(expected)


def test_an_empty_sample_gets_the_scores_of_its_covariates():
    model = hide(DA, "sample").supcp.fit(DESIGN, "sample", 3)
    expected = (DESIGN[2] - model.covariate_mean.values) @ model.coefficients.values
    np.testing.assert_allclose(model.scores[2], expected)


@pytest.mark.parametrize("kinds", [[], ["common"], ["scattered"]])
def test_empty_samples_change_nothing_else(kinds):
    da, design = hide(DA, *kinds), DESIGN + 10.0 * (np.arange(240) >= 150)[:, None]
    expected = da[:150].supcp.fit(design[:150], "sample", 3)
    padded = da.where(da["sample"] < 150).chunk(sample=70)
    model = padded.supcp.fit(design, "sample", 3)
    assert model.n_passes == expected.n_passes + 1
    xr.testing.assert_allclose(model.summary(), expected.summary(), rtol=1e-4)
    xr.testing.assert_allclose(model.explained_variance(), expected.explained_variance())
    xr.testing.assert_allclose(model.predict_covariates(da), expected.predict_covariates(da))
    assert padded.supcp.select_rank(design, "sample", [2, 3, 4], cv=2).rank == 3


@pytest.mark.parametrize(("level", "message"), [("a", "collinear"), ("b", r"constant.*group\[b\]")])
def test_a_category_without_data_is_refused(level, message):
    da = DA.assign_coords(group=("sample", list("abc") * 80))
    with pytest.raises(ValueError, match=f"samples that are all NaN.*{message}"):
        da.where(da["group"] != level).supcp.fit("group", rank=2)


def test_loadings_have_unit_length_when_a_start_has_weight_on_unseen_positions():
    start, da = DA.supcp.fit(DESIGN, "sample", 3), DA.where(DA["m0"] > 10)
    model = da.supcp.fit(DESIGN, "sample", init=start, tol=1e-2)
    np.testing.assert_allclose((model.loadings["m0"] ** 2).sum("m0"), 1)
    np.testing.assert_allclose(model.transform(da, DESIGN), model.scores, atol=1e-8)


@pytest.mark.parametrize("kind", ["scattered", "common"])
@pytest.mark.parametrize("lazy", [False, True])
def test_impute(kind, lazy):
    da = hide(DA, kind)
    model = da.supcp.fit(DESIGN, "sample", 3)
    given = da.isel(m0=np.roll(np.arange(30), 4)).transpose("m1", "sample", "m0")
    filled = model.impute(given.chunk(sample=70) if lazy else given, DESIGN)
    assert (filled.chunks is not None) == lazy
    assert filled.compute().where(given.notnull()).identical(given)
    error = (filled - DA).where(da.isnull())
    assert float((error**2).mean()) == pytest.approx(0.3**2, rel=0.08)


@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (1e12, 0), (1, 1e8)])
def test_units(scale, offset):
    da = hide(DA, "scattered", "common")
    expected, model = (x.supcp.fit(DESIGN, "sample", 3) for x in (da, da * scale + offset))
    np.testing.assert_allclose(model.loadings["m0"], expected.loadings["m0"], atol=1e-5)
    assert model.noise_variance == pytest.approx(expected.noise_variance * scale**2, rel=1e-5)


def test_most_cells_missing():
    da = hide(DA, "scattered", share=0.8)
    model = da.supcp.fit(DESIGN, "sample", 3)
    assert model.noise_variance == pytest.approx(0.3**2, rel=0.06)
    assert model.n_passes < 60


@pytest.mark.parametrize("kinds", [["common", "wavelength"], ["scattered"]])
def test_rank_selection(kinds):
    da, design = example(60, (9, 8), rank=3)
    assert hide(da, *kinds).supcp.fit(design, "sample").rank == 3


def test_least_squares_recovers_noise_free_data():
    da, _ = example(30, (9, 8), rank=3, noise=0)
    np.testing.assert_allclose(
        hide(da, "scattered").supcp.parafac(3, "sample").reconstruct(), da, atol=1e-4
    )


def test_resuming(tmp_path):
    da, path = hide(DA, "scattered"), tmp_path / "fit.npz"
    whole = da.supcp.fit(DESIGN, "sample", 3)
    with pytest.raises(KeyboardInterrupt):
        InterruptedAfter(da, whole.n_passes - 1).da.supcp.fit(DESIGN, "sample", 3, checkpoint=path)
    resumed = da.supcp.fit(DESIGN, "sample", 3, checkpoint=path)
    assert_same_model(whole, resumed, tol=1e-8)
    assert resumed.n_passes == 2


def test_masked_chunks_are_missing_cells():
    da = hide(DA, "scattered")
    masked = da.copy(data=dask.array.ma.masked_equal(da.fillna(-999).chunk(sample=50).data, -999))
    assert_same_model(da.supcp.fit(DESIGN, "sample", 3), masked.supcp.fit(DESIGN, "sample", 3))


def test_errors():
    with pytest.raises(ValueError, match="all NaN: Too few samples: 'sample' has 2"):
        DA.where(DA["sample"] < 2).supcp.fit(DESIGN, "sample", 1)
    with pytest.raises(ValueError, match="no observed cell"):
        DA.supcp.fit(DESIGN, "sample", 3).core_consistency(DA * np.nan)
    with pytest.raises(ValueError, match="Every cell"):
        (DA * np.nan).supcp.fit(DESIGN, "sample", 2)
    with pytest.raises(ValueError, match="missing cells"):
        hide(DA, "scattered").supcp.fit(DESIGN, "sample", 3, memory_limit="250kB")


@pytest.mark.parametrize("seed", range(3))
def test_dorrit(dorrit, seed):
    model = dorrit.supcp.fit(list(FLUOROPHORES), "sample", 4, center=False, random_state=seed)
    assert model.log_likelihood == pytest.approx(-263019.34, abs=0.02)
    peaks = np.sort(model.loadings["emission"].idxmax("emission"))
    np.testing.assert_allclose(peaks, [283, 316, 330, 360], atol=1)


def test_dorrit_concentrations_follow_the_scores(dorrit):
    da = dorrit.drop_isel(sample=[1, 2, 3, 4])
    scores = da.supcp.fit(list(FLUOROPHORES), "sample", 4, center=False).scores.values
    for name in FLUOROPHORES:
        assert np.corrcoef(da[name], scores.T)[0, 1:].max() >= 0.98
