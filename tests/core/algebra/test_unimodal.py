import numpy as np
import pytest
import xarray as xr
from scipy.optimize import nnls

import xsupcp
from xsupcp.core.algebra.penalties.unimodal import one_peak

NM = np.arange(30.0)
TRUTH = np.exp(-(((NM[:, None] - [9, 18]) / [3, 5]) ** 2) / 2)


def has_one_peak(curve):
    curve = curve[~np.isnan(curve)]
    steps, top = np.diff(curve), curve.argmax()
    return curve.min() >= 0 and (steps[:top] >= -1e-12).all() and (steps[top:] <= 1e-12).all()


def data():
    rng = np.random.default_rng(0)
    values = np.einsum("ir,er,xr->iex", rng.random((40, 2)), TRUTH, rng.random((6, 2)))
    values += 0.05 * rng.standard_normal(values.shape)
    return xr.DataArray(values, {"emission": NM}, ("sample", "emission", "excitation"))


@pytest.mark.parametrize("seed", range(5))
def test_the_projection_is_the_least_squares_curve_for_its_peak(seed):
    rng = np.random.default_rng(seed)
    aim, weights, index = rng.standard_normal(9) + 0.5, rng.random(9) + 0.1, np.arange(9)

    def least(peak):  # Any such curve is a sum of boxes that hold the peak.
        boxes = [(a <= index) & (index <= b) for a in range(peak + 1) for b in range(peak, 9)]
        return nnls(np.sqrt(weights)[:, None] * np.transpose(boxes), np.sqrt(weights) * aim)[1] ** 2

    for peak in range(9):
        curve = one_peak(aim, weights, peak)
        loss = weights @ (curve - aim) ** 2
        assert has_one_peak(curve)
        assert least(curve.argmax()) - 1e-9 <= loss <= min(least(peak), least(aim.argmax())) + 1e-9


@pytest.mark.parametrize(
    "options",
    [{}, {"nonnegative": "all"}, {"method": "em", "tol": 1e-6}, {"smooth": {"excitation": 1e-3}}],
    ids=str,
)
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_loadings_have_one_peak_along_their_coordinate(options, gaps):
    da = data()
    if gaps:
        da = da.where(np.random.default_rng(1).random(da.shape) >= gaps).where(da.emission != 12)
    shuffled = da.isel(emission=np.random.default_rng(2).permutation(30))
    model = shuffled.supcp.fit(None, "sample", 2, unimodal="emission", **options)
    loadings = model.loadings["emission"].sortby("emission").values
    assert all(map(has_one_peak, loadings.T))
    assert (np.nan_to_num(loadings).T @ TRUTH / np.linalg.norm(TRUTH, axis=0)).max(
        axis=0
    ).min() > 0.95
    assert (np.diff(model.history) > -1e-6).all()
    assert model.options["unimodal"] == ["emission"]


def test_it_holds_in_halves_resamples_and_saved_models(tmp_path):
    da = data()
    plain = da.supcp.fit(None, "sample", 2, nonnegative="emission")
    assert not all(map(has_one_peak, plain.loadings["emission"].values.T))
    options = {"unimodal": "emission"}
    assert da.supcp.select_rank(None, "sample", [2], criterion="replication", **options).rank == 2
    da.supcp.fit(None, "sample", 2, **options, checkpoint=tmp_path / "c.npz").save(
        tmp_path / "m.nc"
    )
    with pytest.raises(ValueError, match="constraints"):
        da.supcp.fit(None, "sample", 2, nonnegative="emission", checkpoint=tmp_path / "c.npz")
    found = xsupcp.load(tmp_path / "m.nc").bootstrap(da, n=10)
    assert found.loadings["emission"]["lower"].min() >= 0
    assert (found.stability == 1).all()


def test_what_cannot_have_one_peak_is_refused_by_name():
    da = data().assign_coords(excitation=list("abcdef"))
    for options, cause in [
        ({"unimodal": True}, "unimodal needs numbers or times along 'excitation'"),
        ({"unimodal": "emission", "smooth": "emission"}, "unimodal and smooth"),
        ({"unimodal": True, "modes": [("emission", "excitation")]}, "merged"),
        ({"unimodal": "sample"}, "not a mode"),
    ]:
        with pytest.raises(ValueError, match=cause):
            da.supcp.fit(None, "sample", 2, **options)
