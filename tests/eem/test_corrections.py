import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xsupcp
from tests import datasets
from xsupcp import eem

EMISSION, EXCITATION = np.arange(280.0, 620, 2), np.arange(250.0, 420, 5)
NAMES, NM = ["a", "b", "c"], np.arange(240.0, 700, 10)


def eems(values, names=NAMES):
    coords = {"sample": names, "emission": EMISSION, "excitation": EXCITATION}
    shape = [len(each) for each in coords.values()]
    return xr.DataArray(np.broadcast_to(values, shape).copy(), coords, name="intensity")


def spectra(values, names=NAMES):
    return xr.DataArray(values, {"sample": names, "wavelength": NM})


# Bilinear, so that interpolation is exact.
DA = eems(np.arange(1, 4)[:, None, None] * (EMISSION[:, None] + 2 * EXCITATION))
ABSORBANCE = spectra(np.outer([1, 2, 3], 700 - NM) / 5000)


def test_the_values_of_eemr():
    folder = datasets.locate("eem")
    da, blank = (eem.read(folder / "cary_eclipse" / name) for name in ("sample1.csv", "nano.csv"))
    factor = eem.correct(da, absorbance=eem.read_spectra(folder / "absorbance/eemR*")) / da
    table, other = eem.indices(da), eem.indices(da, corrected_fi=True, bounded_hix=True)
    found = [
        eem.raman_area(blank),
        factor.min(),
        factor.max(),
        factor.sel(excitation=350, emission=450),
    ]
    found += [*table.data_vars.values(), other["fi"], other["hix"]]
    expected = [9.540904, 1.0112, 1.5546, 1.0299, 1.264782, 0.706264, 6.379562, 1.545298, 1.060331]
    expected += [3.731836, 2.424096, 1.814941, 1.568567, 0.864491]
    np.testing.assert_allclose([each.item() for each in found], expected, rtol=1e-4)


def test_all_steps_in_their_order_and_by_label():
    blanks, da = (
        eems(np.array([2.0, 5])[:, None, None], ["x", "y"]),
        DA.assign_coords(blank=("sample", list("yxy"))),
    )
    found = eem.correct(
        da,
        blanks,
        ABSORBANCE[::-1],
        emission_correction=spectra([NM / 400], ["m"]),
        excitation_correction=spectra([0 * NM + 3], ["x"]),
        path_length=5,
        dilution={"c": 10, "a": 1, "b": 2},
    )
    level, k = np.array([5, 2, 5])[:, None, None], np.arange(1, 4)[:, None, None]
    area = 3 * level * (427**2 - 371**2) / 800
    inner = 10 ** (k * (1400 - EMISSION[:, None] - EXCITATION) / 5000 / (2 * 5))
    expected = (DA.values - level) * 3 * EMISSION[:, None] / 400 * inner / area
    np.testing.assert_allclose(found, expected * np.array([1, 2, 10])[:, None, None])
    assert found.attrs["processing"].count("; ") == 4
    assert (found.attrs["units"], found.name, da.attrs) == ("RU", "intensity", {})


@pytest.mark.parametrize(
    ("scan", "blank"),
    [
        ("{}SEM", "{}BEM"),
        ("{} (01) - Waterfall Plot Sample", "{} (01) - Waterfall Plot Blank"),
        ("20240301_1015_{}", "20240301_1012_{}_Blank"),
    ],
)
def test_endings_and_time_stamps_are_set_aside(scan, blank):
    da = DA.assign_coords(sample=[scan.format(name) for name in NAMES])
    blanks = eems(np.arange(1.0, 4)[:, None, None], [blank.format(name) for name in "cba"])
    np.testing.assert_allclose((da - eem.correct(da, blanks, raman=False))[:, 0, 0], [3, 2, 1])


def test_the_raman_area_where_350_was_skipped():
    line = 1 / (1 / EXCITATION - 3400e-7)
    blank = eems(np.exp(-(((EMISSION[:, None] - line) / 6) ** 2) / 2) * EXCITATION, ["w"])
    found = eem.raman_area(blank.drop_sel(excitation=[345, 350]))
    assert found.item() == pytest.approx(350 * 6 * np.sqrt(2 * np.pi), rel=2e-3)
    with pytest.raises(ValueError, match="raman=False"):
        eem.raman_area(blank.sel(excitation=slice(330)))


STEPS = {
    "spectral": lambda da: eem.correct(da, emission_correction=ABSORBANCE[:1]),
    "blank": lambda da: eem.correct(da, eems(1.0, ["w"]), raman=False),
    "inner": lambda da: eem.correct(da, absorbance=ABSORBANCE),
    "Raman": lambda da: eem.correct(da, raman=pd.Series([1, 2, 3], NAMES)),
    "dilution": lambda da: eem.correct(da, dilution=2),
    "scatter": lambda da: eem.remove_scatter(da, interpolate=True),
    "normalization": eem.normalize,
}


@pytest.mark.parametrize("name", STEPS)
def test_a_step_is_lazy_leaves_its_input_and_is_refused_twice(name):
    def refuse(*_, **__):
        raise AssertionError("computed")

    before = DA.copy(deep=True)
    with dask.config.set(scheduler=refuse):
        lazy = STEPS[name](DA.chunk(sample=2, emission=50).transpose("excitation", ...))
        table = eem.indices(eem.align([lazy]))
    found = STEPS[name](DA)
    xr.testing.assert_allclose(lazy.compute().transpose(*DA.dims), found)
    xr.testing.assert_allclose(table.compute(), eem.indices(found))
    xr.testing.assert_identical(DA, before)
    with pytest.raises(ValueError, match=f"{name}.* already"):
        STEPS[name](found)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "nothing to correct"),
        ({"absorbance": ABSORBANCE[:2]}, "nothing for 'c'"),
        ({"absorbance": ABSORBANCE[:1]}, "nothing for 'b', 'c'"),
        ({"absorbance": ABSORBANCE[:, 5:]}, "covers 290 to"),
        ({"absorbance": ABSORBANCE[:, :15]}, "covers 240 to 380"),
        ({"blank": eems(1.0, ["x", "y"])}, "coordinate 'blank'"),
        ({"blank": eems(1.0, ["x"])[:, ::2]}, "align"),
        ({"blank": eems(0.0, ["x"])}, "no Raman peak"),
        ({"absorbance": 100 * 10**-ABSORBANCE}, "transmittance"),
        ({"absorbance": ABSORBANCE, "baseline": (750, 800)}, "not measured"),
        ({"absorbance": ABSORBANCE, "baseline": 680}, "two wavelengths"),
        ({"dilution": 2, "baseline": (680, 700)}, "baseline"),
        ({"dilution": 0}, "positive"),
        ({"dilution": "volume"}, "volume"),
        ({"dilution": 2, "path_length": 5}, "path_length"),
        ({"raman": True}, "needs a blank"),
        ({"emission_correction": ABSORBANCE}, "Select one"),
    ],
)
def test_mistakes_name_their_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        eem.correct(DA, **options)


def test_a_blank_cannot_come_late():
    with pytest.raises(ValueError, match="must come before"):
        eem.correct(eem.correct(DA, dilution=2), eems(1.0, ["w"]))


def test_doubts_about_absorbance():
    with pytest.warns(xsupcp.InputWarning, match="absorbance of 'c' is too high"):
        eem.correct(DA, absorbance=3.5 * ABSORBANCE)
    with pytest.warns(xsupcp.InputWarning, match="ends at 500"):
        eem.correct(DA, absorbance=ABSORBANCE.sel(wavelength=slice(500)) / 100)


def test_a_baseline_is_subtracted_from_each_spectrum():
    true = ABSORBANCE.where(ABSORBANCE["wavelength"] < 660, 0)
    expected = eem.correct(DA, absorbance=true, path_length=2)
    shifted = true + np.array([[0.05], [-0.1], [0]])
    found = eem.correct(DA, absorbance=shifted, path_length=2, baseline=(670, 700))
    xr.testing.assert_allclose(found, expected)
    assert "baseline 670 to 700" in found.attrs["processing"]
    with pytest.warns(xsupcp.InputWarning, match="of 'b' ends below zero"):
        found = eem.correct(DA, absorbance=shifted, path_length=2)
    np.testing.assert_allclose((found / expected)[:, 9, 9], [10**0.025, 1, 1])
    with pytest.warns(xsupcp.InputWarning, match="of 'b' is negative"):
        found = eem.correct(DA, absorbance=shifted, path_length=2, baseline=False)
    np.testing.assert_allclose((found / expected)[1], 10**-0.05)


def test_doubts_about_blanks():
    blanks = eems(1.0)
    with pytest.warns(xsupcp.InputWarning, match="brighter than 'a', 'b', 'c'.*swapped"):
        eem.correct(blanks, DA)
    blanks[1, :, 0] = np.nan
    for da in (DA, DA.chunk(sample=1)):
        with pytest.warns(xsupcp.InputWarning, match="blank of 'b' lacks.* excitation 250"):
            found = eem.correct(da, blanks, raman=False)
        np.testing.assert_array_equal(found, DA.values - blanks.values)


def test_a_band_with_two_widths():
    found = eem.remove_scatter(DA, rayleigh=((4, 10), (0, 6)), raman=(0, 0))
    found = found[0].sel(excitation=300)
    cut = found["emission"].values[found.isnull()]
    assert cut.tolist() == [*range(296, 312, 2), *range(600, 608, 2)]
    assert (found.sel(emission=slice(294)) == 0).all()
    with pytest.raises(ValueError, match="below, above"):
        eem.remove_scatter(DA, raman=((1, 2, 3), 4))


def test_peak_b_of_a_scan_that_starts_within_the_scatter():
    short = DA.sel(emission=slice(294, None))
    found = eem.indices(eem.remove_scatter(short, rayleigh=((12, 15), 15), interpolate=True))
    # From zero at 263 nm to the first value beyond the Raman band, at 314 nm.
    np.testing.assert_allclose(found["b"], DA.sel(emission=314, excitation=275) * 47 / 51)
    with pytest.warns(xsupcp.InputWarning, match="at the end of a scan"):
        eem.indices(eem.remove_scatter(short, interpolate=True, below="missing"))


def test_the_bands_are_where_scatter_is():
    found = eem.remove_scatter(DA, rayleigh=(10, 4), raman=(3, 5))[0].sel(excitation=300)
    cut = found["emission"].values[found.isnull()]
    assert cut.tolist() == [*range(290, 312, 2), 332, 334, 336, *range(596, 606, 2)]
    assert (found.sel(emission=slice(288)) == 0).all()
    for below, count in (("missing", 5), ("keep", 0)):
        found = eem.remove_scatter(DA, rayleigh=10, below=below)[0].sel(excitation=300)
        assert found.sel(emission=slice(288)).isnull().sum() == count


def test_interpolation_fills_only_the_bands_and_no_empty_sample():
    da = DA.copy()
    da[0, 100, 0] = da[2] = np.nan
    found = eem.remove_scatter(da, interpolate=True, below="keep")
    xr.testing.assert_allclose(found.where(found.notnull()), da.where(found.notnull()))
    assert found[1].sel(excitation=350).notnull().all()
    assert found[0, 100, 0].isnull()
    assert eem.remove_scatter(da)[2].isnull().all()


def test_normalized_samples_have_one_size_and_their_peaks_back():
    found = eem.normalize(DA)
    np.testing.assert_allclose((found**2).mean(["emission", "excitation"]), 1)
    xr.testing.assert_allclose(eem.indices(found).drop_vars("normalized_by"), eem.indices(DA))


def test_indices_say_what_they_lack():
    with pytest.warns(xsupcp.InputWarning, match="wavelengths for 'a', 'hix'"):
        assert eem.indices(DA.sel(excitation=slice(270, None)))["hix"].isnull().all()
    with pytest.warns(xsupcp.InputWarning, match="interpolate=True"):
        eem.indices(eem.remove_scatter(DA))


def test_align_takes_the_coarsest_grid_that_all_cover():
    other = (eems(EMISSION[:, None] + 1 + 2 * EXCITATION, ["d"])).assign_coords(
        emission=EMISSION + 1
    )
    found = eem.align([DA, other[:, 10::3].assign_coords(excitation=EXCITATION + 0.03)])
    np.testing.assert_array_equal(found["emission"], EMISSION[10:-1:3] + 1)
    np.testing.assert_allclose(found[3], found[0])
    with pytest.raises(ValueError, match="different steps"):
        eem.align([DA, eem.normalize(other)])


def test_text_wavelengths_are_numbers_and_swapped_axes_get_a_word():
    as_text = DA.assign_coords(emission=[f"{x:g}" for x in EMISSION])[:, ::-1]
    xr.testing.assert_identical(eem.normalize(as_text), eem.normalize(DA))
    with pytest.warns(xsupcp.InputWarning, match="swapped"):
        eem.normalize(DA.rename(emission="excitation", excitation="emission"))


def test_counts_do_not_wrap_around():
    counts = eems(1000 - EMISSION[:, None]).astype("uint16")
    assert (eem.correct(counts, counts + 1, raman=False) == -1).all()
    np.testing.assert_allclose(eem.align([counts], [400.5]), 599.5)


def test_raman_areas_are_by_blank_or_by_sample():
    da = DA.assign_coords(blank=("sample", ["mon", "mon", "tue"]))
    for areas in ({"tue": 4, "mon": 2}, {"a": 2, "b": 2, "c": 4}):
        np.testing.assert_allclose(eem.correct(da, raman=areas), DA / np.c_[[2, 2, 4]][..., None])
