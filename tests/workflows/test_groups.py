import numpy as np
import pytest
import xarray as xr

import xsupcp
from tests.inference.trials import by_visit, trial

DA = trial()


def test_groups_leave_the_fit_as_it_is():
    grouped, plain = (DA.supcp.fit(["arm"], "sample", 2, groups=g) for g in ("patient", None))
    xr.testing.assert_identical(grouped.scores, plain.scores)


def test_leaving_one_out_leaves_out_a_group():
    da = DA[:32]
    grouped = da.supcp.select_rank(None, "sample", [1], cv="loo", groups="patient")
    named = da.supcp.select_rank(None, "sample", [1], cv="patient")
    np.testing.assert_allclose(grouped.log_likelihood, named.log_likelihood)


def test_copies_of_a_sample_do_not_vouch_for_each_other():
    noise = np.random.default_rng(0).standard_normal((20, 6, 5))
    da = DA.copy(data=noise.repeat(4, axis=0))
    with pytest.warns(xsupcp.RankWarning):
        assert da.supcp.select_rank(None, "sample", [0, 2]).rank == 2
    with pytest.warns(xsupcp.RankWarning):
        assert da.supcp.select_rank(None, "sample", [0, 2], groups="patient").rank == 0


@pytest.mark.parametrize("chunks", [None, {"subject": 7, "visit": 3}])
def test_halves_take_whole_groups(chunks):
    da = by_visit(DA) if chunks is None else by_visit(DA).chunk(chunks)
    halves = da.supcp.split_half(["arm"], ["subject", "visit"], 2, groups="subject")
    first, second = (set(model.scores["subject"].values) for model in halves.models)
    assert (len(first), len(second), first & second) == (10, 10, set())


@pytest.mark.parametrize("name", ["model.zarr", "model.nc"])
def test_a_saved_model_keeps_its_groups(name, tmp_path):
    da = DA.where(np.random.default_rng(0).random(DA.shape) > 0.1)
    model = da.supcp.fit(["arm"], "sample", 2, groups="patient")
    model.save(tmp_path / name)
    loaded = xsupcp.load(tmp_path / name)
    xr.testing.assert_identical(loaded.summary(), model.summary())
    xr.testing.assert_identical(loaded.test(da.drop_vars("patient")), model.test(da))


def test_a_checkpoint_refuses_other_groups(tmp_path):
    options = {"groups": "patient", "checkpoint": tmp_path / "fit.npz"}
    DA.supcp.fit(None, "sample", 2, **options)
    with pytest.raises(ValueError, match="groups"):
        DA.assign_coords(patient=DA["day"]).supcp.fit(None, "sample", 2, **options)


def test_bad_groups_name_their_cause():
    for groups, error, match in [
        ("ward", ValueError, "ward"),
        ("nm", ValueError, "nm"),
        (DA["patient"], TypeError, "assign_coords"),
        ("study", ValueError, "one value"),
        ("gappy", ValueError, "gappy"),
    ]:
        da = DA.assign_coords(study=DA["day"] * 0, gappy=DA["day"].where(DA["day"] > 0))
        with pytest.raises(error, match=match):
            da.supcp.fit(None, "sample", 2, groups=groups)
    with pytest.raises(ValueError, match="cv"):
        DA.supcp.select_rank(None, "sample", [1], cv="day", groups="patient")
    with pytest.raises(TypeError, match="groups"):
        DA.supcp.parafac(2, "sample", groups="patient")
