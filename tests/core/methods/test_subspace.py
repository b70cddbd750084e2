"""Very large samples under a common mask and non-negativity. A small limit makes them so."""

import tracemalloc
from functools import cache

import dask
import numpy as np
import pytest
import xarray as xr

import xsupcp
from tests.fixtures.checkpoints import InterruptedAfter
from tests.reference import Counted, assert_same_model, dense, kronecker
from xsupcp.blocks import bands, tiles
from xsupcp.core.algebra import masks
from xsupcp.core.effort import QUICK
from xsupcp.core.methods.mode_subspace import grid_start
from xsupcp.core.methods.mode_subspace import method as mode_subspace

LEAN = "200kB"


def images(shape=(24, 20), n=14, noise=0.1, seed=0, rank=3):
    """Non-negative loadings and scores, many of them zero."""
    rng = np.random.default_rng(seed)
    loadings = [np.maximum(rng.normal(0.3, 1, (size, rank)), 0) for size in shape]
    design = rng.standard_normal((n, 2))
    scores = design @ rng.normal(0, 0.5, (2, rank)) + rng.normal(0.8, 1, (n, rank))
    values = (np.maximum(scores, 0) @ kronecker(loadings).T).reshape(n, *shape)
    values += noise * rng.standard_normal(values.shape)
    return xr.DataArray(values, dims=["sample", *"xyz"[: len(shape)]]), design


def disc(da):
    x, y = (xr.DataArray(np.linspace(-1, 1, da.sizes[dim]), dims=dim) for dim in "xy")
    return da.where(x**2 + y**2 < 0.9)  # The outer rows and columns go whole.


DA, DESIGN = images()
MASKED = disc(DA)


@pytest.fixture(autouse=True)
def lean_fits(monkeypatch):
    """The problems that went to the solver for very large samples."""
    problems, solve = [], mode_subspace.solve
    monkeypatch.setattr(
        mode_subspace, "solve", lambda m, *a: problems.append(m.problem) or solve(m, *a)
    )
    monkeypatch.setattr(grid_start, "MOST_VALUES", 2000)
    return problems


@cache
def reference():
    return MASKED.supcp.fit(DESIGN, "sample", 3, nonnegative=True)


@pytest.mark.parametrize(
    ("masked", "options"),
    [
        (True, {}),
        (True, {"center": False}),
        (True, {"covariance": "full"}),
        (True, {"nonnegative": True}),
        (True, {"nonnegative": "all"}),
        (False, {"nonnegative": "x", "center": False}),
        (False, {"nonnegative": ["sample", "y"]}),
    ],
)
def test_the_ordinary_solvers_maximum(masked, options, lean_fits):
    da = MASKED if masked else DA
    model = da.supcp.fit(DESIGN, "sample", 3, memory_limit=LEAN, **options)
    assert_same_model(da.supcp.fit(DESIGN, "sample", 3, **options), model)
    assert len(lean_fits) == 1
    assert model.n_passes <= 14
    assert (np.diff(model.history) >= 0).all()
    assert model.score(da, DESIGN) == pytest.approx(model.log_likelihood, rel=1e-9)


@pytest.mark.parametrize("nonnegative", [False, True, "all"])
def test_parafac(nonnegative, lean_fits):
    lean, usual = (
        MASKED.supcp.parafac(3, "sample", nonnegative=nonnegative, memory_limit=limit)
        for limit in (LEAN, None)
    )
    assert len(lean_fits) == 1
    np.testing.assert_allclose(lean.reconstruct(), usual.reconstruct(), atol=1e-3)
    assert not nonnegative or min(float(each.min()) for each in lean.loadings.values()) == 0
    assert (lean.scores.min() >= 0) == (nonnegative == "all")


@pytest.mark.parametrize("options", [{}, {"center": False, "nonnegative": True}])
def test_holes_and_an_empty_sample_against_a_dense_normal(options, lean_fits):
    da, design = images((7, 6, 5), n=9, rank=2)
    da.values[:, np.random.default_rng(0).random(da.shape[1:]) < 0.3] = np.nan
    da.values[:, :, 2] = da.values[0] = np.nan
    model = da.supcp.fit(design, "sample", 2, memory_limit="40kB", **options)
    assert [problem.n_samples for problem in lean_fits] == [8]
    values, scores = dense(model, da, design)
    assert model.log_likelihood == pytest.approx(values.sum(), rel=1e-8)
    np.testing.assert_allclose(model.scores, scores, atol=1e-7)
    assert_same_model(da.supcp.fit(design, "sample", 2, **options), model)


def test_a_weak_component_among_the_echoes_of_a_strong_one(monkeypatch):
    monkeypatch.setattr(grid_start, "MOST_VALUES", 4000)
    da, design = images((14, 12, 9), n=16, noise=0.01, seed=5)
    model = disc(da).supcp.fit(design, "sample", 3, memory_limit="300kB")
    assert_same_model(disc(da).supcp.fit(design, "sample", 3), model)
    assert (np.diff(model.history) >= 0).all()


def test_a_step_that_falls_gives_way_to_plain_em(monkeypatch):
    ascend, calls = mode_subspace.ascend, []

    def astray(*arguments):
        calls.append(end := ascend(*arguments))
        return end._replace(loadings=end.loadings[..., ::-1]) if len(calls) <= 4 else end

    monkeypatch.setattr(mode_subspace, "ascend", astray)
    model = MASKED.supcp.fit(DESIGN, "sample", 3, nonnegative=True, memory_limit=LEAN)
    assert len(calls) > 4
    assert (np.diff(model.history) > 0).all()
    assert_same_model(reference(), model)


def test_chunks_and_tiles_that_split_the_samples(monkeypatch):
    monkeypatch.setattr(bands, "BAND_BYTES", 1000)
    monkeypatch.setattr(tiles, "TILE_CELLS", 500)
    store = Counted(MASKED, (8, 13, 11))
    model = store.da.supcp.fit(DESIGN, "sample", 3, nonnegative=True, memory_limit=LEAN)
    assert store.reads == model.n_passes <= 15
    assert_same_model(reference(), model)


@pytest.mark.parametrize("nonnegative", [False, "all"])
def test_a_fit_resumes(tmp_path, nonnegative):
    options = {"nonnegative": nonnegative, "memory_limit": LEAN}
    whole = MASKED.supcp.fit(DESIGN, "sample", 3, **options)
    options["checkpoint"] = tmp_path / "c.npz"
    with pytest.raises(KeyboardInterrupt):
        InterruptedAfter(MASKED, whole.n_passes - 3).da.supcp.fit(DESIGN, "sample", 3, **options)
    resumed = MASKED.supcp.fit(DESIGN, "sample", 3, **options)
    assert resumed.n_passes < whole.n_passes
    np.testing.assert_allclose(resumed.history, whole.history, rtol=1e-9)


def test_a_warm_start(lean_fits):
    options = {"nonnegative": True, "memory_limit": LEAN, "init": reference()}
    assert_same_model(reference(), MASKED.supcp.fit(DESIGN, "sample", **options))
    assert lean_fits


@pytest.mark.parametrize("nonnegative", [False, "all"])
def test_rank_selection(nonnegative, lean_fits):
    options = {"cv": 2, "nonnegative": nonnegative, "memory_limit": LEAN}
    assert MASKED.supcp.select_rank(None, "sample", [0, 2, 3, 4], **options).rank == 3
    assert [problem.effort for problem in lean_fits] == [QUICK, QUICK]


def test_folds_leave_room_for_their_masks():
    chosen = MASKED.supcp.select_rank(None, "sample", [3, 6], cv=3, memory_limit="250kB")
    assert chosen.rank == 3


def test_blocks_of_cells_that_share_no_position_are_reported():
    da = images(rank=1)[0].where((DA["x"] < 12) == (DA["y"] < 10))
    with pytest.warns(xsupcp.InputWarning, match="2 blocks"):
        da.supcp.fit(DESIGN, "sample", 1, memory_limit="50kB")


@pytest.mark.parametrize("option", ["smooth", "sparse"])
def test_other_constraints_are_refused_by_name(option):
    with pytest.raises(MemoryError, match=f"leave out {option}"):
        DA.supcp.fit(DESIGN, "sample", 3, memory_limit=LEAN, **{option: True})


def test_gaps_that_differ_are_refused_with_a_way_out():
    da = MASKED.copy()
    da[3, 10, 10] = np.nan
    with pytest.raises(MemoryError, match=r"same in all samples.*notnull"):
        da.supcp.fit(DESIGN, "sample", 3, memory_limit=LEAN)
    assert da.where(da.notnull().all("sample")).supcp.fit(DESIGN, "sample", 3, memory_limit=LEAN)


def test_memory_of_a_few_large_masked_slices():
    da = disc(images((300, 300), n=24, rank=2)[0])
    lazy = Counted(da, (1, -1, -1)).da
    with dask.config.set(scheduler="sync"):
        DA.chunk().supcp.fit(DESIGN, "sample", 0)  # Dask imports much on first use.
        tracemalloc.start()
        lazy.supcp.parafac(2, "sample", nonnegative="all", memory_limit="2MiB")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < da.nbytes / 2


@pytest.mark.parametrize("shape", [(40, 50), (3, 30, 20), (20, 4, 3, 9)])
def test_products_with_a_mask_in_bands(shape, monkeypatch):
    monkeypatch.setattr(masks, "BAND_CELLS", 120)
    rng = np.random.default_rng(0)
    mask = np.indices(shape).sum(axis=0) < sum(shape) // 2
    mask[0] = rng.random(shape[1:]) < 0.5
    factors = [rng.standard_normal((2, size)) for size in shape]
    bases = [rng.standard_normal((3, size)) for size in shape]
    seen = (kronecker([f.T for f in factors]).T * mask.ravel()).reshape(2, *shape)
    for mode, factor in enumerate(factors):
        others = tuple(k + 1 for k in range(len(shape)) if k != mode)
        sums = masks.sums_by_index(factors, mask.ravel(), mode)
        np.testing.assert_allclose(sums * factor, seen.sum(axis=others), atol=1e-10)
    for basis in bases:
        seen = np.tensordot(seen, basis, (1, 1))
    cores = masks.masked_cores(factors, mask.ravel(), bases)
    np.testing.assert_allclose(cores, seen.reshape(2, -1), atol=1e-10)
