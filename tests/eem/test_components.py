from contextlib import nullcontext

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

import xsupcp
from examples.made_up_study import PEAKS, bell, write_study
from tests import datasets
from xsupcp import eem


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    truth = write_study(folder)
    scans = eem.correct(eem.read_run(folder))
    ready = eem.normalize(eem.remove_scatter(scans))
    return scans, ready, ready.supcp.fit(None, "sample", 3, nonnegative="all"), truth


def by_peak(values, model):
    return values[:, model.loadings["emission"].idxmax("emission").values.argsort()]


def test_fmax_is_the_true_intensity_in_raman_units(study, tmp_path):
    scans, ready, model, truth = study
    model.save(tmp_path / "model.zarr")
    lazy = eem.normalize(eem.remove_scatter(scans.chunk(sample=10)))
    for each in (xsupcp.load(tmp_path / "model.zarr"), lazy.supcp.parafac(3, "sample")):
        found = eem.fmax(each)
        np.testing.assert_allclose(by_peak(found, each), truth, rtol=0.03, atol=0.003)
        assert found.attrs["units"] == "RU"
    with pytest.warns(xsupcp.InputWarning, match="centred"):
        eem.fmax(ready.supcp.fit(None, "sample", 3))
    with pytest.raises(ValueError, match="normalized_by"):
        eem.fmax(ready.drop_vars("normalized_by").supcp.parafac(3, "sample"))


@pytest.mark.parametrize("has_stray", [True, False])
def test_fmax_comes_from_a_peak_that_the_data_supports(has_stray):
    emission, excitation = np.arange(290.0, 600, 5), np.arange(250.0, 330, 5)
    spectrum = bell(emission, 330, 20) + 4 * has_stray * bell(emission, 580, 6)
    amounts = np.linspace(1, 2, 6)
    da = xr.DataArray(
        np.einsum("s,i,j->sij", amounts, spectrum, bell(excitation, 280, 12)),
        {"sample": range(6), "emission": emission, "excitation": excitation},
    )
    da += np.random.default_rng(0).normal(0, 1e-4, da.shape)
    # The corner is not measured, and a band is cut through the true peak.
    is_kept = (da.emission < 2 * da.excitation - 35) & (abs(da.emission - da.excitation - 50) > 10)
    model = da.where(is_kept).supcp.parafac(1, "sample", nonnegative="all")
    with pytest.warns(match="not measured.*Ex 280, Em 330") if has_stray else nullcontext():
        found, title = eem.fmax(model), eem.plot_components(model).axes[0].get_title()
    np.testing.assert_allclose(found[:, 0], amounts, rtol=0.01)
    assert title.endswith("Ex 280, Em 330")


def test_the_recipe_finds_the_published_components_of_portsurvey(tmp_path):
    survey = xr.load_dataset(datasets.locate("studies/portsurvey.nc"))
    ready = eem.normalize(eem.remove_scatter(survey["intensity"], interpolate=True))
    eem.to_openfluor(ready.supcp.fit(None, "sample", 6, nonnegative="all"), tmp_path / "ours.txt")
    theirs = eem.Published({k: survey[f"reference_{k}"] for k in ("emission", "excitation")}, {})
    assert xsupcp.congruence(eem.read_openfluor(tmp_path / "ours.txt"), theirs).min() > 0.95


def test_an_openfluor_file(study, tmp_path):
    model, path = study[2], tmp_path / "ours.txt"
    eem.to_openfluor(model, path, description="two\nlines\tand Ex\n")
    lines = path.read_text().splitlines()
    assert lines[:4] == ["#", "# Fluorescence Model", "#", "name\tours"]
    assert (lines[19], lines[23].split("\t")[:2]) == (
        "description\ttwo lines and Ex",
        ["Ex", "250"],
    )
    found = eem.read_openfluor(path)
    assert (found.fields["nSample"], found.fields["unit"]) == ("24", "RU")
    for axis, loading in model.loadings.items():
        np.testing.assert_allclose(found.loadings[axis], loading / loading.max(axis), atol=1e-8)
    with pytest.raises(FileExistsError, match="overwrite"):
        eem.to_openfluor(model, path)
    with pytest.raises(TypeError, match="colour"):
        eem.to_openfluor(model, path, colour="red")
    for broken in ("", "\n".join([*lines[:-1], lines[-1][:20]]), "\n".join([*lines, "Em\tx"])):
        path.write_text(broken)
        with pytest.raises(eem.FormatError, match=r"ours\.txt"):
            eem.read_openfluor(path)


def test_congruence_with_spectra_on_another_grid(study, tmp_path):
    def published(nm):
        rows = [["Ex", x, *(bell(x, ex, 18) for ex, _, _ in PEAKS)] for x in nm]
        rows += [["Em", x, *(bell(x, em, w) for _, em, w in PEAKS)] for x in nm]
        (tmp_path / "theirs.txt").write_text("\n".join(" ".join(map(str, row)) for row in rows))
        return eem.read_openfluor(tmp_path / "theirs.txt")

    theirs = published(np.arange(255.5, 600, 3))
    for pair in ((study[2], theirs), (theirs, study[2])):
        assert xsupcp.congruence(*pair).min() > 0.999
    with pytest.warns(xsupcp.InputWarning, match="covers only"):
        xsupcp.congruence(study[2], published(np.arange(255.5, 360, 3)))


def test_components_on_scatter_and_swapped_axes_get_a_word(study):
    scans, ready = study[:2]
    with pytest.warns(xsupcp.InputWarning, match="lines of Rayleigh"):
        eem.fmax(scans.supcp.parafac(6, "sample", nonnegative="all"))
    swapped = ready.rename(emission="excitation", excitation="emission")
    with pytest.warns(xsupcp.InputWarning, match="swapped"):
        eem.plot_components(swapped.supcp.parafac(3, "sample"))


def test_a_panel_for_each_component_names_its_peaks(study):
    axes = eem.plot_components(study[2]).axes
    titles = sorted(ax.get_title().split(": ")[1] for ax in axes)
    assert titles == ["Ex 280, Em 340", "Ex 320, Em 418", "Ex 360, Em 478"]
    assert [line.get_ydata().max() for line in axes[1].lines[:2]] == [1, 1]


def test_a_grid_of_samples_shows_the_bands_and_says_what_it_leaves_out(study):
    scans = study[0].assign_coords(sample=[f"${k}^$" for k in range(24)])
    figure = eem.plot_samples(scans.chunk(sample=1), rayleigh=(12, 0), raman=0)
    panels = [ax for ax in figure.axes if ax.get_title()]
    assert (len(panels), panels[0].get_title()) == (20, r"\$0^\$")
    assert "20 of 24 samples" in figure.get_suptitle()
    edges = [line.get_ydata() - line.get_xdata() for line in panels[0].lines]
    np.testing.assert_allclose(np.mean(edges, axis=1), [-12, 12])


def test_wavelengths_held_as_text_are_not_drawn_as_bars_without_a_word(study):
    ready = study[1].assign_coords(emission=study[1]["emission"].astype(str))
    with pytest.warns(xsupcp.InputWarning, match="'emission' are numbers held as text"):
        ready.supcp.fit(None, "sample", 1).plot.loadings()
