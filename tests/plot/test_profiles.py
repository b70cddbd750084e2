import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose, assert_array_equal

from tests.plot.figures import assert_legible, plots


def test_curves_follow_uneven_unsorted_coordinates_and_name_their_units():
    attrs = {"em": {"long_name": "emission", "units": "nm"}}
    plot, loadings = plots(em=np.array([400, 250, 260], np.uint16), attrs=attrs)
    (ax,) = plot.loadings().axes
    assert ax.get_xlabel() == "emission (nm)"
    for line, component in zip(ax.lines[:2], [1, 2], strict=True):
        assert_array_equal(line.get_xdata(), [250, 260, 400])
        assert_array_equal(line.get_ydata(), loadings["em"].sel(k=component, em=[250, 260, 400]))


def test_bars_stand_over_their_categories_in_order():
    plot, loadings = plots(3, site=["north", "east", "south"])
    (ax,) = plot.loadings(components=[3, 1]).axes
    assert [text.get_text() for text in ax.get_xticklabels()] == ["north", "east", "south"]
    for bars, component in zip(ax.containers, [3, 1], strict=True):
        assert_allclose(bars.datavalues, loadings["site"].sel(k=component))
        assert [round(bar.get_center()[0]) for bar in bars] == [0, 1, 2]


@pytest.mark.parametrize(
    ("labels", "title", "positions"),
    [
        (3, "t", [0, 1, 2]),
        (pd.to_datetime(["1970-01-01", "1970-01-02", "1970-01-11"]), "t", [0, 1, 10]),
        (pd.date_range("1970-01-01 01:00", periods=2, tz="Etc/GMT-1"), "t (UTC)", [0, 1]),
        (pd.period_range("1970-01", periods=3, freq="M"), "t", [0, 31, 59]),
        (pd.to_timedelta([0, 90, 600], unit="s"), "t (min)", [0, 1.5, 10]),
        (pd.IntervalIndex.from_breaks([0, 2, 10]), "t", [1, 6]),
        (
            xr.date_range("2000", periods=2, freq="180D", calendar="360_day"),
            "t (year)",
            [2000, 2000.5],
        ),
    ],
)
def test_ordered_labels_keep_their_spacing(labels, title, positions):
    figure = plots(t=labels)[0].loadings()
    assert figure.axes[0].get_xlabel() == title
    assert_allclose(figure.axes[0].lines[0].get_xdata(), positions)
    assert_legible(figure)


@pytest.mark.parametrize(
    "labels", [[5.0], [True, False], [1.0, np.nan], [2, 2], pd.Categorical([3, 1])]
)
def test_labels_that_make_no_curve_get_bars(labels):
    (ax,) = plots(t=labels)[0].loadings().axes
    assert [text.get_text() for text in ax.get_xticklabels()] == [str(x) for x in labels]
    assert len(ax.patches) == 2 * len(labels)


def test_a_lone_non_index_coordinate_is_the_axis():
    plot, loadings = plots(band=3)
    loadings["band"].coords["wavelength"] = ("band", [450, 550, 900], {"units": "nm"})
    (ax,) = plot.loadings().axes
    assert ax.get_xlabel() == "wavelength (nm)"
    assert_array_equal(ax.lines[0].get_xdata(), [450, 550, 900])


def test_a_component_has_one_colour_of_its_own():
    plot, _ = plots(50, a=4, b=["u", "v"])
    alone = [to_hex(ax.lines[0].get_color()) for ax in plot.loadings("a").axes]
    assert len(set(alone)) == 50
    curves, bars = plot.loadings(components=[40, 2]).axes
    assert [to_hex(line.get_color()) for line in curves.lines[:2]] == [alone[39], alone[1]]
    assert [to_hex(group[0].get_facecolor()) for group in bars.containers] == [alone[39], alone[1]]


def test_labels_are_never_read_as_mathematics():
    broken = r"$\nosuchcommand{$"
    plot, _ = plots(a=[broken, "_b"], attrs={"a": {"long_name": broken, "units": "$"}})
    figure = plot.loadings()
    assert_legible(figure)
    assert figure.axes[0].get_xticklabels()[0].get_text().replace(r"\$", "$") == broken


def test_thinned_names_stay_under_their_own_bars():
    (ax,) = plots(gene=[f"g{i}" for i in range(1000)])[0].loadings(top=1000).axes
    assert 20 < len(ax.get_xticks()) < 100
    assert [t.get_text() for t in ax.get_xticklabels()] == [f"g{x:.0f}" for x in ax.get_xticks()]


def test_a_spectrum_is_not_joined_across_bands_that_were_left_out():
    nm = np.r_[400:700:10, 900:1200:10]
    plot, loadings = plots(1, attrs={"w": {"units": "nm"}}, w=nm)
    drawn = plot.loadings().axes[0].lines[0].get_ydata()
    np.testing.assert_array_equal(drawn, np.insert(loadings["w"].values[:, 0], 30, np.nan))
