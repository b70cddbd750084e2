"""Default fits against the values of the paper and of its authors' program."""

import numpy as np
import pytest
import xarray as xr

import xsupcp
from tests.datasets import AMINO_ACIDS


@pytest.fixture(params=["numpy", "zarr"])
def opened(request, tmp_path):
    def through_zarr(da):
        plain = {name: c.astype(object) for name, c in da.coords.items() if c.dtype.kind == "U"}
        chunked = da.chunk(sample=-(-da.sizes["sample"] // 3)).assign_coords(plain)
        chunked.to_dataset(name="x").to_zarr(tmp_path / "x.zarr", zarr_format=2)
        return xr.open_zarr(tmp_path / "x.zarr")["x"]

    return through_zarr if request.param == "zarr" else lambda da: da


@pytest.mark.parametrize(
    ("center", "log_likelihood", "noise_variance"),
    [(False, -183912.58, 23.578), (True, -166007.13, 13.150)],
)
def test_amino(amino, opened, center, log_likelihood, noise_variance):
    da, names = opened(amino), list(AMINO_ACIDS)  # Trp, Tyr, Phe
    spread = np.array([amino[name].std(ddof=1) for name in names])
    for seed in range(10):
        model = da.supcp.fit(names, "sample", 3, center=center, random_state=seed)
        assert model.log_likelihood == pytest.approx(log_likelihood, abs=0.01)
        assert model.noise_variance == pytest.approx(noise_variance, abs=1e-3)
        if not center:  # The paper's table of coefficients.
            table = np.abs(model.coefficients.values * spread[:, None])
            expected = [[11734, 72, 138], [5, 8514, 131], [140, 88, 7638]]
            np.testing.assert_allclose(table[:, table.argmax(axis=1)], expected, atol=1.5)


@pytest.mark.parametrize("seed", range(3))
def test_amino_has_rank_three_by_leave_one_out(amino, opened, seed):
    selection = opened(amino).supcp.select_rank(
        list(AMINO_ACIDS), "sample", range(1, 7), cv="loo", center=False, random_state=seed
    )
    assert selection.rank == 3


def test_amino_with_no_other_argument(amino):
    with pytest.warns(xsupcp.RankWarning, match="chosen on uncentred data"):
        model = amino.supcp.fit(list(AMINO_ACIDS), "sample")
    assert model.log_likelihood == pytest.approx(-166007.13, abs=0.01)


def test_serology(serology, opened):
    da = opened(serology)
    for seed in range(10):
        model = da.supcp.fit("severity", "sample", 4, random_state=seed)
        assert model.log_likelihood == pytest.approx(-33694.25, abs=0.01)
