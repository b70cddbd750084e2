"""The default choice of rank, and the table by which people choose their own."""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter1d

import xsupcp
from tests import datasets
from tests.core.methods.test_missing_cells import hide
from tests.core.methods.test_nonnegative_scores import amounts
from tests.fixtures import models
from tests.fixtures.checkpoints import InterruptedAfter
from tests.plot.figures import assert_legible
from tests.reference import Counted, assert_same_model, example
from xsupcp.blocks import tiles
from xsupcp.core.reads import subsample


def with_smooth_noise(da, size=0.5, seed=0):
    noise = np.random.default_rng(seed).standard_normal(da.shape)
    return da + size * gaussian_filter1d(noise, 0.8, axis=1)


CLEAN, DESIGN = example(80, (16, 12), rank=3, noise=0.0)
DA = with_smooth_noise(CLEAN)


@pytest.fixture(scope="module")
def model():
    return DA.supcp.fit(DESIGN, "sample")


def test_structured_noise_leaves_the_choice_to_replication(model):
    assert (model.rank, model.rank_selection.criterion) == (3, "replication")
    assert model.replication.dims == ("component",)
    assert model.replication.min() > 0.95
    assert "by replication in halves" in repr(model)
    assert "replication " in repr(model).split("component")[-1]
    assert model.rank_selection.log_likelihood.dims == ("rank", "fold")
    assert np.isfinite(model.rank_selection.log_likelihood).all()
    assert_same_model(model, DA.supcp.fit(DESIGN, "sample", 3))


def test_white_noise_leaves_it_to_the_likelihood():
    da, design = example(50, (8, 7), rank=3)
    auto, paper = (da.supcp.fit(design, "sample", rank) for rank in ("auto", "likelihood"))
    xr.testing.assert_identical(
        auto.rank_selection.log_likelihood, paper.rank_selection.log_likelihood
    )
    assert (auto.rank, auto.replication, auto.n_passes) == (3, None, paper.n_passes)
    assert "by held-out likelihood, from 0 to 6 (the residual is white)" in repr(auto)


@pytest.mark.parametrize("kinds", [("scattered",), ("visits", "sample"), ("common", "wavelength")])
def test_missing_cells(kinds):
    da = with_smooth_noise(example(44, (24, 20), rank=3, noise=0.0)[0])
    assert hide(da, *kinds).supcp.fit(None, "sample").rank == 3


def test_outlying_samples_are_kept_out_of_the_halves():
    da, rng = DA.copy(), np.random.default_rng(1)
    da[4] += 4 * rng.standard_normal(da.shape[1:])
    da[9] += 3 * np.outer(rng.standard_normal(16), rng.standard_normal(12))
    selection = da.supcp.select_rank(DESIGN, "sample", criterion="replication")
    assert selection.rank == 3
    assert selection.note == "2 outlying samples kept out of the halves"


@pytest.mark.parametrize(
    "options", [{"modes": [("m0", "m1")]}, {"smooth": "m0"}, {"center": False}]
)
def test_other_models(options):
    assert DA.supcp.fit(DESIGN, "sample", **options).rank == 3


def test_nonnegative_scores():
    da, dose, _ = amounts(60, (16, 12), noise=0.0)
    model = with_smooth_noise(da, 0.1).supcp.fit(dose, "sample", nonnegative="all")
    assert (model.rank, model.rank_selection.criterion) == (2, "replication")


def test_components_of_one_size_replicate_only_together():
    made = xsupcp.simulate((60, 24, 20), 9, 0, factor_variance=100, noise_variance=0.0)
    assert with_smooth_noise(made.data).supcp.fit(None, "sample").rank == 9


def test_where_nothing_replicates_a_small_model_comes_with_a_warning():
    noise = with_smooth_noise(0 * CLEAN[:30])
    with pytest.warns(xsupcp.RankWarning, match="No rank from 1 to 6 .* replicate"):
        model = noise.supcp.fit(None, "sample")
    assert 1 <= model.rank <= 3
    assert model.replication.min() < 0.9
    assert "NO rank replicates" in repr(model)


def test_chunks_and_units_do_not_change_the_choice(model):
    store = Counted(DA * 1e-8, (30, 7, -1))
    lazy = store.da.supcp.fit(DESIGN, "sample")
    xr.testing.assert_allclose(lazy.replication, model.replication, atol=1e-3)
    assert store.reads == lazy.n_passes == 1 + DA.supcp.fit(DESIGN, "sample", 3).n_passes


def test_large_data_is_judged_on_some_samples_and_cells(monkeypatch):
    monkeypatch.setattr(subsample, "MOST_VALUES", 3000)
    monkeypatch.setattr(subsample, "FEWEST_VALUES", 3000)
    monkeypatch.setattr(subsample, "MOST_IN_HALVES", 60)
    monkeypatch.setattr(subsample, "FEWEST_CELLS", 32)
    monkeypatch.setattr(tiles, "TILE_CELLS", 100)
    da = DA + np.random.default_rng(0).standard_normal(DA.shape) * np.linspace(0, 0.5, 12)
    model = da.chunk(sample=25).supcp.fit(DESIGN, "sample")
    assert model.rank == 3
    assert "judged on 60 samples; judged on 48 cells" in repr(model)
    assert model.replication.min() > 0.9


@pytest.mark.parametrize("name", ["model.zarr", "model.nc"])
def test_the_evidence_is_saved(model, tmp_path, name):
    model.save(tmp_path / name)
    models.assert_same_model(xsupcp.load(tmp_path / name), model)


@pytest.mark.parametrize("n_reads", [1, 2])
def test_a_checkpoint_resumes(model, tmp_path, n_reads):
    with pytest.raises(KeyboardInterrupt):
        InterruptedAfter(DA, n_reads).da.supcp.fit(DESIGN, "sample", checkpoint=tmp_path)
    resumed = DA.supcp.fit(DESIGN, "sample", checkpoint=tmp_path)
    assert_same_model(model, resumed)
    xr.testing.assert_allclose(resumed.replication, model.replication)


def test_the_plots(model):
    figure = model.plot.rank_selection()
    medians = next(line for line in figure.axes[1].lines if line.get_label() == "median")
    np.testing.assert_allclose(
        medians.get_ydata(), model.rank_selection.replication.median("split")
    )
    assert_legible(figure)
    overview = model.plot.overview(components=[2])
    np.testing.assert_allclose(
        overview.axes[2].collections[1].get_offsets()[:, 0],
        model.coefficients[:, 1] * DESIGN.std(axis=0, ddof=1),
    )
    assert "Component 2 (replication" in overview.axes[0].get_title()
    assert_legible(overview)


def test_each_column_of_the_table_is_what_its_own_call_gives():
    table = DA.supcp.compare_ranks(DESIGN, "sample", [3, 0, 2])
    assert table["rank"].values.tolist() == [0, 2, 3]
    with pytest.warns(xsupcp.RankWarning, match="highest tried"):
        held_out = DA.supcp.select_rank(DESIGN, "sample", [0, 2, 3]).log_likelihood.sum("fold")
    np.testing.assert_allclose(table["held_out"], held_out)
    fit, row = DA.supcp.fit(DESIGN, "sample", 3), table.sel(rank=3)
    explained = 1 - ((DA - fit.reconstruct()) ** 2).sum() / ((DA - DA.mean("sample")) ** 2).sum()
    assert row["explained"] == pytest.approx(float(explained))
    assert row["core_consistency"] == pytest.approx(fit.core_consistency(DA, DESIGN))
    halves = DA.supcp.split_half(DESIGN, "sample", 3, n_splits=3).congruence
    assert row["replication"] == pytest.approx(
        float(halves.min(["mode", "component"]).median()), abs=0.01
    )
    assert table["degenerate"].values.tolist() == [False] * 3
    assert table[["replication", "core_consistency"]].sel(rank=0).to_dataarray().isnull().all()
    assert_legible(table.plot())


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        ("select_rank", {"criterion": "aic"}, "criterion must be"),
        ("select_rank", {"criterion": "replication", "cv": 3}, "cv does not apply"),
        ("select_rank", {"criterion": "replication", "ranks": [0]}, "above 0"),
        ("compare_ranks", {"checkpoint": "unused"}, "checkpoint"),
        ("compare_ranks", {"ranks": 3}, "ranks must list"),
        ("fit", {"rank": "best"}, "'auto' or 'likelihood'"),
    ],
)
def test_errors(call, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        getattr(DA.supcp, call)(DESIGN, "sample", **options)


def test_too_few_samples_for_halves():
    with pytest.raises(ValueError, match="Halves need 12 samples"):
        DA[:8].supcp.select_rank(None, "sample", criterion="replication")
    with pytest.warns(xsupcp.RankWarning, match="replication is NaN"):
        assert DA[:8].supcp.compare_ranks(None, "sample", [1])["replication"].isnull().all()


def test_antibodies(serology):
    assert 2 <= serology.supcp.fit("severity", "sample").rank <= 4


def test_four_fluorophores_among_outliers(dorrit):
    assert dorrit.supcp.fit(datasets.FLUOROPHORES, "sample").rank == 4


def test_a_microbiome_that_does_not_replicate():
    da = xr.load_dataarray(datasets.locate("studies/ploeg.nc"))
    with pytest.warns(xsupcp.RankWarning, match="No rank"):
        assert da.supcp.fit("rf_group", "sample").rank <= 3


def test_components_without_scores_do_not_replicate():
    with pytest.warns(xsupcp.DegeneracyWarning, match="components 1 have a score of zero"):
        (-abs(DA)).supcp.parafac(1, "sample", nonnegative="all")
    options = {"criterion": "replication", "nonnegative": "all"}
    with pytest.warns(xsupcp.RankWarning, match="No rank"):
        selection = (-abs(DA)).supcp.select_rank(None, "sample", [1, 2], **options)
    assert selection.replication.max() == 0


def test_a_span_that_fills_its_mode_is_no_evidence():
    noise = xr.DataArray(np.random.default_rng(0).normal(size=(40, 5)), dims=["sample", "m0"])
    with pytest.warns(xsupcp.RankWarning, match="No rank from 1 to 4"):
        noise.supcp.select_rank(None, "sample", range(9), criterion="replication")
