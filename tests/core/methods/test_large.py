"""Large fits whose residual is not white: the early stop, float32, and reads that fall."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest

import xsupcp
from tests.diagnostics.test_variance import reproduced
from tests.reference import Counted, example, moving_blob
from xsupcp.core.algebra.tensor import normalise
from xsupcp.core.fitting import large
from xsupcp.core.methods import row_sketch
from xsupcp.core.methods.imputed_sketch import method as imputed_sketch
from xsupcp.core.problem import Problem
from xsupcp.core.reads.first import allows_single

DA, DESIGN = moving_blob(400, (30, 26))
EARLY = "stopped when a read added next to nothing"


@pytest.fixture
def all_large(monkeypatch):
    monkeypatch.setattr(large, "LARGE", 0)


@pytest.mark.parametrize("case", ["complete", "gaps", "high rank", "few samples"])
@pytest.mark.usefixtures("all_large")
def test_the_tail_is_left_out_unless_tol_is_given(case, monkeypatch):
    da = DA.where(np.random.default_rng(0).random(DA.shape) > 0.2) if case == "gaps" else DA
    da, design = (da[:24], DESIGN[:24]) if case == "few samples" else (da, DESIGN)
    monkeypatch.setattr(large, "HIGH_RANK", 3 if case == "high rank" else 40)
    model, whole = (da.supcp.fit(design, "sample", 3, tol=t) for t in ("auto", 1e-12))
    assert model.converged
    assert EARLY not in repr(whole)
    assert (EARLY in repr(model)) == model._record.fit.stopped_early
    assert len(model.history) < len(whole.history) or model.n_passes < whole.n_passes
    assert reproduced(model, da) == pytest.approx(reproduced(whole, da), abs=5e-4)
    assert model.log_likelihood == pytest.approx(model.score(da, design), rel=1e-9)
    assert model.cancellation <= 3


@pytest.mark.usefixtures("all_large")
def test_merged_pixels_need_no_search():
    model, whole = (
        DA.supcp.fit(DESIGN, "sample", 3, modes=[("m0", "m1")], n_starts=n) for n in ("auto", 4)
    )
    assert (model.n_starts, model.options["ridge"]) == (1, 0)
    assert model.log_likelihood == pytest.approx(whole.log_likelihood, rel=1e-5)


def test_a_white_residual_gets_the_whole_search_and_climb(monkeypatch):
    da, design = example(400, (30, 26), rank=3)
    usual = da.supcp.fit(design, "sample", 3)
    monkeypatch.setattr(large, "LARGE", 0)
    np.testing.assert_array_equal(da.supcp.fit(design, "sample", 3).scores, usual.scores)


def test_a_store_of_images_gets_its_ridge_from_the_pilot():
    da, design = moving_blob(12_000, (56, 50))
    counted = Counted(da.astype("f4"), (250, -1, -1))
    model = counted.da.supcp.fit(design, "sample", 3)
    assert model.options["ridge"] > 0
    assert EARLY in repr(model)
    assert counted.reads < 4.2


def test_float32_is_not_trusted_where_loadings_nearly_coincide():
    problem = Problem((100, 100), np.empty((50_000, 0)))
    apart = normalise(np.random.default_rng(0).standard_normal((2, 200)), problem.shape)
    alike = normalise(apart[:1] + 0.05 * apart, problem.shape)
    assert allows_single(problem, 4.0, 1.0, apart)
    assert not allows_single(problem, 4.0, 1.0, alike)


@pytest.mark.parametrize("n_misled", [1, 2])
def test_a_read_that_falls_is_taken_back(n_misled, monkeypatch):
    usual = DA.supcp.fit(DESIGN, "sample", 3, ridge=0.01)
    climbed, calls = row_sketch._climb_on_sketch, []

    def misled(*arguments):
        """As if rounding had promised a gain at poor loadings."""
        state, value = climbed(*arguments)
        calls.append(state)
        if len(calls) > n_misled:
            return state, value
        loadings = normalise(state.point.loadings[:, ::-1], (30, 26))
        return replace(state, point=state.point._replace(loadings=loadings)), value + 1e3

    monkeypatch.setattr(row_sketch, "_climb_on_sketch", misled)
    # After one fall it goes on in float64. A second is no rounding error, so the fit says so.
    with pytest.warns(xsupcp.ConvergenceWarning) if n_misled == 2 else nullcontext():
        model = DA.supcp.fit(DESIGN, "sample", 3, ridge=0.01)
    assert model.converged == (n_misled == 1)
    assert (np.diff(model.history) >= 0).all()
    assert model.log_likelihood == pytest.approx(model.score(DA, DESIGN), rel=1e-9)
    assert model.log_likelihood == pytest.approx(usual.log_likelihood, rel=1e-3)


def test_so_is_a_plain_step_with_missing_cells(monkeypatch):
    da = DA.where(np.random.default_rng(0).random(DA.shape) > 0.2)
    after_climb = imputed_sketch.after_climb

    def misled(*arguments):
        point = after_climb(*arguments)
        return point._replace(mean=point.mean + 1)

    monkeypatch.setattr(imputed_sketch, "after_climb", misled)
    with pytest.warns(UserWarning, match="did not converge"):
        model = da.supcp.fit(DESIGN, "sample", 1)
    assert model.log_likelihood == pytest.approx(model.history.max())
    assert model.log_likelihood == pytest.approx(model.score(da, DESIGN), rel=1e-9)


def test_progress_shows_between_reads(capsys, monkeypatch):
    monkeypatch.setattr("tqdm.std.time", iter(range(10**6)).__next__)  # Every update is due.
    DA.supcp.fit(DESIGN, "sample", 2, progress=True)
    assert "iteration 20" in capsys.readouterr().err


def test_a_search_for_faint_components_ends_if_it_shows_structure(monkeypatch):
    da, design = example(60, (12, 10), noise=2.0)
    da = da.where(np.random.default_rng(0).random(da.shape) > 0.2)
    strong, begun = imputed_sketch.strong_components, []

    def least_gain(problem, sketch, best, noise_variance):
        return large.as_gain(problem, sketch.totals, noise_variance) if begun else 0.0

    monkeypatch.setattr(large, "least_gain", least_gain)
    monkeypatch.setattr(
        imputed_sketch, "strong_components", lambda *given: begun.append(1) or strong(*given)
    )
    assert da.supcp.fit(design, "sample", 3, max_iter=30).converged
    assert begun
