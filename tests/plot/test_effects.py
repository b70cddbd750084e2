import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

from tests.model.test_effects import fit, study
from tests.plot.figures import assert_legible, shown_texts


def noise(attrs=None, **coords):
    """A model of noise along these modes, with a covariate that adds to half of the cells."""
    rng, shape = np.random.default_rng(0), [len(labels) for labels in coords.values()]
    dose, values = rng.normal(size=20), rng.normal(size=(20, *shape))
    values[:, : shape[0] // 2] += 5 * dose.reshape(-1, *[1] * len(shape))
    da = xr.DataArray(values, {**coords, "dose": ("sample", dose)}, ("sample", *coords))
    for dim, own in (attrs or {}).items():
        da[dim].attrs = own
    return da, da.supcp.fit("dose", "sample", rank=1, n_starts=1)


def marks(ax):
    return [each for each in ax.collections if each.get_gid() == "marks"]


def test_curves_are_the_effects_and_one_covariate_has_one_scale():
    da = study()
    model = fit(da, "~ age * site")
    found = model.bootstrap(da, n=10)
    figure = found.plot.effects("age")
    assert [ax.get_title() for ax in figure.axes] == [f"age: per unit, site={s}" for s in "abc"]
    assert len({ax.get_ylim() for ax in figure.axes}) == 1
    drawn = [line.get_ydata() for line in figure.axes[1].lines[:4]]
    np.testing.assert_allclose(np.transpose(drawn), model.effects("age")[1])
    ends = found.effects_of("age").isel(covariate=1, band=0)
    runs = [run[:, 0] for run in marks(figure.axes[1])[0].get_segments()]
    is_marked = [any(a < day < b for a, b in runs) for day in da.day.values]
    assert is_marked == (ends["lower"] * ends["upper"] > 0).values.tolist()
    assert_legible(figure)


def test_a_map_has_north_up_and_dots_where_zero_is_left_out():
    da, model = noise(lon=np.arange(6.0), lat=np.arange(55.0, 50, -1))
    found = model.bootstrap(da, n=40)
    figure = model.plot.effects(intervals=found)
    ax, effect = figure.axes[0], model.effects()[0].sortby("lat")
    assert not ax.yaxis_inverted()
    np.testing.assert_allclose(ax.collections[0].get_array(), effect.T)
    assert sum(ax.collections[0].get_clim()) == 0
    is_marked = (found.effects["lower"] * found.effects["upper"] > 0)[0].to_series()
    assert 15 <= is_marked.sum() < 30
    assert set(map(tuple, marks(ax)[0].get_offsets())) == set(is_marked[is_marked].index)
    assert_legible(figure)
    with pytest.raises(ValueError, match="this model's bootstrap"):
        fit(study()).plot.effects(intervals=found)


def test_colours_slices_and_long_modes():
    grid = {"y": np.arange(4), "x": np.arange(5)}
    (ax,) = noise(**grid, channel=["r", "g", "b"])[1].plot.effects().axes[:1]
    assert ax.yaxis_inverted()
    assert ax.collections[0].get_array().shape == (4, 5, 4)
    titles = [ax.get_title() for ax in noise(z=[1.5, 2.5], **grid)[1].plot.effects().axes]
    assert titles[:2] == ["dose: per unit\nz 1.5", "z 2.5"]
    model = noise(gene=[f"$g{i}" for i in range(60)])[1]
    largest = abs(model.effects()[0]).to_series().nlargest(3).index
    names = [text.get_text() for text in model.plot.effects(top=3).axes[0].get_xticklabels()]
    assert names == [name.replace("$", r"\$") for name in largest]


def test_the_lowest_panel_of_each_column_has_its_labels():
    model = noise(y=np.arange(4), x=np.arange(5))[1]
    figure = model.plot.effects({"dose": range(6)})
    assert [ax.get_xlabel() for ax in figure.axes] == ["", "", "x", "x", "x"]
    assert [bool(ax.get_xticklabels()) for ax in figure.axes] == [False] * 2 + [True] * 3
    assert_legible(figure)


def test_variables_with_their_own_units_are_shown_over_their_noise():
    model = fit(study().to_dataset("band"), noise="variable")
    figure = model.plot.effects("age", ax=pyplot.subplots()[1])
    deviation = np.sqrt(model.noise_variance * model.noise_scale["variable"])
    expected = (model.effects("age") / deviation)[0, :, 0]
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), expected)
    assert any("noise s.d." in text.get_text() for text in shown_texts(figure))


def test_mistakes_leave_no_figure():
    model = noise(nm=np.arange(300.0, 340, 10))[1]
    for options, message in [
        ({"covariates": "age"}, "'age'"),
        ({"covariates": {"dose": range(70)}}, "room for 60"),
        ({"yincrease": True}, "applies to maps"),
        ({"top": 2}, "top applies"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.plot.effects(**options)
    assert not pyplot.get_fignums()
