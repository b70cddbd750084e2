import numpy as np
import pytest
import xarray as xr

from tests.fixtures.checkpoints import InterruptedAfter
from tests.reference import Counted
from xsupcp.core.reads import e_step, subsample
from xsupcp.rank import auto as auto_rank
from xsupcp.running import piloting

N, SHAPE, CHUNK = 4000, (16, 12), 40
CHUNKS = (CHUNK, -1, -1)


@pytest.fixture(autouse=True)
def small_arrays_count_as_large(monkeypatch):
    monkeypatch.setattr(piloting, "FEWEST_VALUES", 0)
    monkeypatch.setattr(subsample, "MOST_SAMPLES", 400)
    monkeypatch.setattr(auto_rank, "MOST_VALUES", 0)


def store(extra=0.0, where=slice(None), uneven=False, dtype="float32"):
    """Two clear components and a covariate, with a third component in some of the samples."""
    rng = np.random.default_rng(0)
    dose, scores = rng.standard_normal(N), rng.standard_normal((N, 3)) * [60, 40, extra]
    scores[:, 0] += 30 * dose
    scores[np.setdiff1d(np.arange(N), np.arange(N)[where]), 2] = 0
    a, b = (np.linalg.qr(rng.standard_normal((size, 3)))[0] for size in SHAPE)
    noise = rng.standard_normal((N, *SHAPE)) * rng.lognormal(0, 0.4 * uneven, SHAPE)
    values = 100 + np.einsum("ir,ar,br->iab", scores, a, b) + noise
    return xr.DataArray(values.astype(dtype), {"dose": ("sample", dose)}, ("sample", "a", "b")), a


def without_pilot(da, rank, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(piloting, "FEWEST_VALUES", np.inf)
        return da.supcp.fit(["dose"], "sample", rank, **options)


def assert_same_maximum(model, expected):
    assert model.converged
    assert model.log_likelihood == pytest.approx(expected.log_likelihood, abs=0.05)
    for mode, loading in expected.loadings.items():
        np.testing.assert_allclose(model.loadings[mode], loading, atol=1e-3)


def has(model, loading):
    return np.abs(model.loadings["a"].values.T @ loading).max() > 0.9


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("rank", "most"), [(2, 2.25), ("auto", 3.5)])
def test_clear_components_take_few_reads(rank, most, dtype):
    da = store(dtype=dtype)[0]
    counted = Counted(da, CHUNKS)
    model = counted.da.supcp.fit(["dose"], "sample", rank)
    assert_same_maximum(model, without_pilot(da, 2))
    assert model.score(da) == pytest.approx(model.log_likelihood, abs=0.05)
    assert counted.reads <= most
    assert model.n_passes == np.ceil(counted.reads)
    assert rank == 2 or "judged on 400 samples" in model.rank_selection.note


@pytest.mark.parametrize(
    "options",
    [
        {"modes": [("a", "b")]},
        {"covariance": "full"},
        {"center": False, "rank": 3},
        {"smooth": {"a": 1e-3}},
    ],
    ids=str,
)
def test_other_models_reach_the_same_maximum(options):
    da, options = store()[0].assign_coords(a=np.arange(16)), {"rank": 2} | options
    model = da.chunk(sample=500).supcp.fit(["dose"], "sample", **options)
    assert_same_maximum(model, without_pilot(da, **options))


def test_gaps_and_cells_that_the_pilot_never_sees(monkeypatch):
    da = store()[0]
    gaps = np.random.default_rng(1).random(da.shape) < 0.05
    gaps[:-CHUNK, 3], gaps[77] = True, True
    model = da.where(~gaps).chunk(sample=CHUNK).supcp.fit(["dose"], "sample", 2)
    monkeypatch.setattr(e_step, "NEGLIGIBLE", 0)
    assert_same_maximum(model, without_pilot(da.where(~gaps), 2))


def test_the_doubt_about_scattered_gaps_may_be_averaged(monkeypatch):
    da = store()[0][:400].astype(float)
    da = da.where(np.random.default_rng(1).random(da.shape) > 0.05)
    fits = []
    for negligible in (0, np.inf):
        monkeypatch.setattr(e_step, "NEGLIGIBLE", negligible)
        fits.append(without_pilot(da, 2, tol=1e-12))
    assert 0 < abs(fits[0].log_likelihood - fits[1].log_likelihood) < 1e-5


@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("chunk", [0, 57])
def test_a_component_in_one_chunk_of_a_hundred_is_counted(chunk, uneven):
    da, loadings = store(50, slice(chunk * CHUNK, (chunk + 1) * CHUNK), uneven)
    counted = Counted(da, CHUNKS)
    model = counted.da.supcp.fit(["dose"], "sample")
    assert model.rank >= 3 if uneven else model.rank == 3
    assert has(model, loadings[:, 2])
    assert uneven or counted.reads < 7


@pytest.mark.parametrize("rank", [2, 3])
@pytest.mark.parametrize("where", [slice(2280, 2320), slice(999, 1000)], ids=["chunk", "sample"])
def test_a_rare_component_takes_the_place_that_it_deserves(where, rank):
    da, loadings = store(50_000 / (where.stop - where.start), where)
    model = da.chunk(sample=CHUNK).supcp.fit(["dose"], "sample", rank)
    assert has(model, loadings[:, 2])
    assert_same_maximum(model, without_pilot(da, rank))


def test_a_component_too_faint_for_the_pilot_is_counted():
    da, loadings = store(0.72)
    model = da.chunk(sample=CHUNK).supcp.fit(["dose"], "sample")
    assert model.rank == 3
    assert "judged on" not in model.rank_selection.note
    assert has(model, loadings[:, 2])


def test_the_samples_with_data_may_be_few_enough_to_take_whole():
    da = store()[0]
    da = da.where(da["sample"] % 7 == 0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(piloting, "FEWEST_SAMPLES", 8)
        model = da.chunk(sample=CHUNK).supcp.fit(["dose"], "sample", 2)
    assert_same_maximum(model, without_pilot(da, 2))


def test_a_pilot_of_empty_or_constant_samples_is_set_aside():
    for filler in (np.nan, 100):
        da = store()[0]
        da[: -2 * CHUNK] = filler
        model = da.chunk(sample=CHUNK).supcp.fit(None, "sample", 2)
        assert model.score(da) == pytest.approx(model.log_likelihood)
        assert model.n_agreeing > 1


@pytest.mark.parametrize("rank", [2, "auto"])
def test_a_fit_resumes_with_other_chunks(rank, tmp_path):
    da, path = store()[0], tmp_path / "fit.npz"
    with pytest.raises(KeyboardInterrupt):
        InterruptedAfter(da, 1.6, CHUNKS).da.supcp.fit(["dose"], "sample", rank, checkpoint=path)
    with np.load(path) as saved:
        assert {"pilot/places", "summary/loadings"} <= set(saved)
    model = da.chunk(sample=700).supcp.fit(["dose"], "sample", rank, checkpoint=path)
    assert_same_maximum(model, without_pilot(da, 2))
    with pytest.raises(ValueError, match="data"):
        (da + 1).supcp.fit(["dose"], "sample", rank, checkpoint=path)


def test_parafac_and_non_negative_scores():
    da = abs(store()[0] - 100)
    for options in ({}, {"nonnegative": "all"}):
        model = da.chunk(sample=500).supcp.parafac(2, "sample", **options)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(piloting, "FEWEST_VALUES", np.inf)
            expected = da.supcp.parafac(2, "sample", **options)
        assert model.mean_squared_error == pytest.approx(expected.mean_squared_error, rel=1e-6)
