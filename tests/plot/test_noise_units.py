"""The units of a Dataset's variables change no picture of them together."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xsupcp
from tests.plot.figures import assert_legible
from tests.reference import example

DA, _ = example(40, (3, 9, 5))
DS = DA.assign_coords(m0=list("xyz")).to_dataset("m0")


def in_two_units(ds):
    other = ds.assign(x=1e5 + 1e3 * ds.x, z=1e-3 * ds.z)
    return [(each.supcp.fit(None, "sample", 2), each) for each in (ds, other)]


MAPS, CURVES = in_two_units(DS), in_two_units(DS.isel(m2=0, drop=True))


def drawn(figure):
    found = []
    for ax in figure.axes:
        found += [line.get_ydata() for line in ax.lines]
        found += [[bar.get_height() for bar in bars] for bars in ax.containers]
        found += [image.get_array() for image in ax.images]
        found += [each.get_offsets() for each in ax.collections]
        found += [each.get_array() for each in ax.collections if each.get_array() is not None]
        found += [ax.get_ylim()]
    return np.concatenate([np.ravel(each) for each in found])


PLOTS = {
    "loadings": lambda model, ds: model.plot.loadings(),
    "overview": lambda model, ds: model.bootstrap(ds, n=10).plot.overview(),
    "residuals": lambda model, ds: model.plot.residuals(ds),
    "sample": lambda model, ds: model.plot.sample(ds),
    "halves": lambda model, ds: xsupcp.plot.split_half(ds.supcp.split_half(None, "sample", 2)),
}


@pytest.mark.parametrize("name", PLOTS)
def test_units_change_no_plot(name):
    a, b = (PLOTS[name](*pair) for pair in MAPS)
    assert_allclose(drawn(a), drawn(b), atol=2e-3)
    assert_legible(b)


def test_variables_along_one_mode_get_a_panel_each_in_their_own_units():
    model, ds = CURVES[1]
    figure = model.plot.sample(ds)
    for ax, name in zip(figure.axes, ds, strict=True):
        assert_allclose(ax.lines[0].get_ydata(), ds[name][0])
    assert_legible(figure)


def test_a_mean_over_variables_is_in_units_of_their_noise():
    model, ds = MAPS[1]
    ds = ds[["z", "x"]]
    squares = model.residuals(ds).to_dataarray() ** 2
    noise = model.noise_variance * model.noise_scale["variable"]
    assert_allclose(
        model.residuals(ds, along="m1"), (squares / noise).mean(["variable", "sample", "m2"])
    )
    own = model.residuals(ds, along="variable")
    assert_allclose(own, squares.mean(["sample", "m1", "m2"]).sel(variable=own["variable"]))
