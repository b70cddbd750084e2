import json
import re

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xsupcp
from tests import datasets
from tests.eem.files import EMISSION, EXCITATION, FILES, VALUES, cary, matrix, text, write
from xsupcp import eem
from xsupcp.eem import reading
from xsupcp.eem.engine import EEMBackend
from xsupcp.eem.text import read_text

FORMS = [
    {},
    {"separator": "\t", "decimal": ",", "newline": "\r\n", "encoding": "cp932"},
    {"separator": ";", "decimal": ",", "newline": "\r", "encoding": "utf-16"},
    {"separator": ",", "decimal": ",", "encoding": "utf-8-sig"},
    {"separator": " ", "newline": "\n\n", "encoding": "utf-16-be"},
]


def assert_is_the_eem(da):
    assert da.dims == ("sample", "emission", "excitation")
    np.testing.assert_allclose(da["emission"], EMISSION, rtol=1e-12)
    np.testing.assert_array_equal(da["excitation"], EXCITATION)
    np.testing.assert_array_equal(da[0], VALUES)


@pytest.mark.parametrize("name", FILES)
def test_every_layout_in_every_form(name, tmp_path):
    for form in FORMS:
        for title in ([], [["Survey of 2020, day 3"], [], [2020.0], []]):
            da = eem.read(write(tmp_path / "a.b.txt", title + FILES[name], **form))
            assert_is_the_eem(da)
            assert da["sample"].item() == "a.b"
            assert ("processing" in da.attrs) == ("processed" in name)


def checks():
    folder = datasets.locate("eem")
    return [
        (folder / each["file"], each) for each in json.loads((folder / "checks.json").read_text())
    ]


def test_real_files_give_their_values():
    for path, check in checks():
        da = (eem.read if "ex" in check else eem.read_spectra)(path)[0]
        at = [check[key] for key in ("at_em", "at_ex") if key in check]
        saturated = 9999.9 * int(da.isnull().sum()) * ("hitachi" in check["file"])
        assert list(da.shape) == check["shape"]
        assert da.loc[tuple(at)] == check["value"]
        assert da.sum() + saturated == pytest.approx(check["sum"], rel=1e-9)
        assert da[da.dims[0]][[0, -1]].values.tolist() == sorted(check["em"])
    with pytest.raises(eem.FormatError, match="synchronous"):
        eem.read(datasets.locate("eem/cary_synchronous_3d"))


def test_real_files_in_other_forms(tmp_path):
    for path, check in checks():
        if path.stat().st_size > 250_000:
            continue
        read, original = eem.read if "ex" in check else eem.read_spectra, read_text(path)
        separator = next(each for each in "\t;," if each in original.splitlines()[-1] + ",")
        other = re.sub(r"(?<=\d)\.(?=\d)", ",", original.replace(separator, ";"))
        (tmp_path / path.name).write_text("A title\n\n" + other.replace("\n", "\n\n"), "utf-16")
        xr.testing.assert_identical(read(tmp_path / path.name), read(path))


def test_a_cary_file_of_several_samples(tmp_path):
    da = eem.read(write(tmp_path / "day.csv", cary(("a", "b 2", "c"))))
    assert da["sample"].values.tolist() == ["a", "b 2", "c"]
    np.testing.assert_allclose(da, VALUES + np.arange(3)[:, None, None])
    with pytest.raises(eem.FormatError, match="chunks=None"):
        eem.read(tmp_path / "day.csv", chunks=1).compute()


def test_cary_scans_of_unequal_length(tmp_path):
    rows = cary()
    rows[len(EMISSION) + 1][:2] = ["", ""]
    da = eem.read(write(tmp_path / "a.csv", rows))[0]
    assert np.argwhere(da.isnull().values).tolist() == [[len(EMISSION) - 1, 0]]


@pytest.mark.parametrize(
    ("name", "mark"),
    [("hitachi", 9999.9), ("jasco", 0.0), ("edinburgh", " "), ("plain", "NA"), ("cary", 1000.0)],
)
def test_saturated_and_unmeasured_cells_are_missing(name, mark, tmp_path):
    rows = [list(row) for row in FILES[name]]
    rows[3 if name == "cary" else -1][-1] = mark
    assert eem.read(write(tmp_path / "a.csv", rows)).isnull().sum() == 1


def test_an_orientation_that_nothing_shows_must_be_given(tmp_path):
    grid, values = np.arange(300.0, 400, 20), 1 + np.arange(25.0).reshape(5, 5) / 100
    path = write(tmp_path / "square.csv", matrix("", grid, grid, values))
    with pytest.raises(eem.FormatError, match=r"square\.csv.*rows="):
        eem.read(path)
    np.testing.assert_array_equal(eem.read(path, rows="excitation")[0], values.T)


def test_commas_that_may_mark_thousands_must_be_explained(tmp_path):
    (path := tmp_path / "a.txt").write_text("F1\t250\t260\n300\t1,234\t12\n310\t5,678\t13\n")
    with pytest.raises(eem.FormatError, match="decimal="):
        eem.read(path)
    assert [eem.read(path, decimal=mark)[0, 0, 0] for mark in ".,"] == [1234, 1.234]


PLAIN = FILES["plain"]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([], "no table"),
        ([["name", "site"], ["a", "b"]], "no table"),
        (cary(kind="SYN"), "synchronous"),
        ([row[:2] for row in PLAIN[1:]], "read_spectra"),
        (PLAIN[1:], "no row above"),
        ([*PLAIN, [], ["again"], *PLAIN], "several tables"),
        ([*PLAIN[:5], ["x", *PLAIN[5][1:]], *PLAIN[6:]], "line 6 breaks"),
        ([*PLAIN[:5], [*PLAIN[5][:-1], "oops"], *PLAIN[6:]], "line 6 has 'oops'"),
        ([*PLAIN[:-1], PLAIN[-1][:4]], "cut short"),
        ([*PLAIN, PLAIN[3]], "out of order"),
        (matrix("", down=np.arange(len(EMISSION))), "not of wavelengths"),
    ],
)
def test_other_files_are_refused_with_their_name_and_the_cause(rows, cause, tmp_path):
    with pytest.raises(eem.FormatError, match=rf"odd\.csv.*{cause}"):
        eem.read(write(tmp_path / "odd.csv", rows))


def test_binary_and_huge_files_are_refused(tmp_path, monkeypatch):
    (path := tmp_path / "a.csv").write_bytes(b"PK\x03\x04" + bytes(range(256)))
    with pytest.raises(eem.FormatError, match="not text"):
        eem.read(path)
    with path.open("wb") as file:
        file.truncate(65 << 20)
    monkeypatch.setattr(type(path), "read_bytes", None)
    with pytest.raises(eem.FormatError, match="limit is 64 MiB"):
        eem.read(path)


PIECES = [
    b"",
    b",",
    b"\n",
    b"\t",
    b";",
    b'"',
    b"\0",
    b"\xff",
    b"-",
    b"e999",
    b" ",
    b"0",
    b".",
    b"x",
]


@settings(max_examples=300)
@given(
    st.sampled_from(list(FILES)),
    st.sampled_from(FORMS[:3]),
    st.lists(
        st.tuples(st.floats(0, 1), st.sampled_from([0, 1, 7, 300]), st.sampled_from(PIECES)),
        max_size=4,
    ),
)
def test_a_damaged_file_gives_an_array_or_our_error(tmp_path_factory, name, form, edits):
    form = dict(form)
    encoding = form.pop("encoding", "utf-8")
    raw = text(FILES[name], **form).encode(encoding)
    for place, length, piece in edits:
        start = int(place * len(raw))
        raw = raw[:start] + piece + raw[start + length :]
    (path := tmp_path_factory.getbasetemp() / "damaged.csv").write_bytes(raw)
    for read in (eem.read, eem.read_spectra):
        try:
            da = read(path)
        except eem.FormatError as error:
            assert "damaged.csv" in str(error)  # noqa: PT017
        else:
            assert not np.isinf(da).any()
            assert all((np.diff(da[dim]) > 0).all() for dim in da.dims[1:])


def test_folders_globs_and_lists(tmp_path):
    paths = [write(tmp_path / folder / "s.csv", PLAIN) for folder in "ab"]
    (tmp_path / "a" / "photo.png").write_bytes(b"\0")
    assert eem.read(tmp_path / "a")["sample"].values.tolist() == ["s"]
    assert eem.read(str(tmp_path / "*" / "*.csv"))["sample"].values.tolist() == ["a/s", "b/s"]
    assert eem.read(paths[::-1])["sample"].values.tolist() == ["b/s", "a/s"]
    with pytest.raises(FileNotFoundError, match="nowhere"):
        eem.read(tmp_path / "nowhere*")
    with pytest.raises(eem.FormatError, match=r"short\.csv.*align"):
        eem.read([*paths, write(tmp_path / "short.csv", PLAIN[:-1])])
    with pytest.raises(eem.FormatError, match="only one has its blank"):
        eem.read([*paths, write(tmp_path / "done.csv", FILES["aqualog, processed"])])


def test_many_files_are_read_lazily_and_once(tmp_path, monkeypatch):
    for k in range(7):
        write(tmp_path / "scans" / f"{k}.csv", matrix("", values=VALUES * (1 + k)))
    expected, opened, read_table = eem.read(tmp_path / "scans"), [], reading.read_table
    monkeypatch.setattr(reading, "MANY_FILES", 5)
    monkeypatch.setattr(reading, "read_table", lambda *a: opened.append(a) or read_table(*a))
    assert eem.read(tmp_path / "scans").chunks
    lazy = eem.read(tmp_path / "scans", chunks=3)
    assert (len(opened), lazy.chunks[0]) == (2, (3, 3, 1))
    lazy.to_zarr(tmp_path / "scans.zarr", zarr_format=2)
    assert len(opened) == 2 + 7
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "scans.zarr")["intensity"], expected)


def test_the_engine(tmp_path):
    path = write(tmp_path / "a.csv", FILES["shimadzu"])
    assert isinstance(xr.backends.list_engines()["eem"], EEMBackend)
    xr.testing.assert_identical(xr.open_dataarray(path, engine="eem"), eem.read(path))


NM, A = np.arange(500.0, 440, -10), np.arange(6) / 100


@pytest.mark.parametrize(
    ("rows", "names"),
    [
        (np.c_[NM, A], ["f"]),
        ([["a title"], ["nm", "A"], *np.c_[NM, A]], ["f"]),
        ([["wavelength", "s1", "s2"], *np.c_[NM, A, 2 * A]], ["s1", "s2"]),
        ([["wavelength", "23001", "23007"], *np.c_[NM, A, A]], ["23001", "23007"]),
        ([["", "301", "302", "305"], *np.c_[NM, A, A, A]], ["301", "302", "305"]),
        ([["", "wavelength", "s1", "s2"], *np.c_[:6, NM, A, 2 * A]], ["s1", "s2"]),
        ([["wavelength", "s1", "s2"], *np.c_[1:7, NM, A, 2 * A]], ["s1", "s2"]),
        (
            [
                ["Baseline 100%T", "", "s1", ""],
                ["Wavelength (nm)", "Abs"] * 2,
                *np.c_[NM, A + 1, NM, A],
            ],
            ["f"],
        ),
        (
            [["s1", "", "s2", ""], ["Wavelength (nm)", "Abs"] * 2, *np.c_[NM, A, NM, A]],
            ["s1", "s2"],
        ),
        (
            [
                ["Wavelength", "I1", "Abs", "Percent T"],
                ["nm", "uA", "OD", "%"],
                ["", "", "-Log(T)"],
                *np.c_[NM, NM, A, NM],
            ],
            ["f"],
        ),
    ],
)
def test_spectra(rows, names, tmp_path):
    for form in FORMS[:3]:
        found = eem.read_spectra(write(tmp_path / "f.csv", rows, **form))
        assert found["sample"].values.tolist() == names
        np.testing.assert_array_equal(found[0].sel(wavelength=NM), A)


def test_spectra_that_need_a_word(tmp_path):
    path = write(tmp_path / "f.csv", np.c_[NM, 2 * A, A])
    with pytest.raises(eem.FormatError, match="column="):
        eem.read_spectra(path)
    np.testing.assert_array_equal(eem.read_spectra(path, column=2)[0], A[::-1])
    with pytest.raises(eem.FormatError, match="For an EEM, use read"):
        eem.read_spectra(write(path, PLAIN))


@pytest.mark.parametrize(
    ("header", "full"),
    [
        ([["nm", "%T"]], 100),
        ([["Wavelength (nm)", "Transmission (%)"]], 100),
        ([["nm", "Transmittance"]], 1),
        ([["YUNITS", "TRANSMITTANCE"], ["FIRSTX", 500], ["NPOINTS", 6], ["XYDATA"]], 100),
    ],
)
def test_transmittance_becomes_absorbance(header, full, tmp_path):
    path = write(tmp_path / "f.csv", [*header, *np.c_[NM, full * 10**-A]])
    np.testing.assert_allclose(eem.read_spectra(path)[0].sel(wavelength=NM), A, atol=1e-12)


@pytest.mark.parametrize("corner", [0, np.nan])
@pytest.mark.parametrize("separator", [",", "   "])
def test_wavelengths_with_exponents(corner, separator, tmp_path):
    np.savetxt(tmp_path / "a.txt", matrix(corner), delimiter=separator)
    assert_is_the_eem(eem.read(tmp_path / "a.txt"))


def test_a_corner_yields_to_the_signal_and_the_ranges_together(tmp_path):
    with pytest.warns(xsupcp.InputWarning, match="read as emission"):
        assert_is_the_eem(eem.read(write(tmp_path / "a.csv", matrix("Ex/Em"))))


def test_a_folder_gives_its_scans_or_its_spectra(tmp_path):
    for k, name in enumerate(["mon/lake", "tue/bog"], 1):
        write(tmp_path / f"{name}SEM.dat", matrix("", values=k * VALUES))
        write(tmp_path / f"{name}BEM.dat", PLAIN)
        write(tmp_path / f"{name}ABS.dat", np.c_[NM, k * A])
    write(tmp_path / "log.txt", [["Run started"], ["Sample", 1, 2]])
    with pytest.warns(xsupcp.InputWarning, match=r"left out.*log\.txt.*lakeBEM.*read_run"):
        scans = eem.read(tmp_path)
    with pytest.warns(xsupcp.InputWarning, match="left out"):
        spectra = eem.read_spectra(tmp_path)
    np.testing.assert_array_equal(scans.sel(sample=["lake", "bog"]), [VALUES, 2 * VALUES])
    np.testing.assert_array_equal(spectra.sel(sample=["lake", "bog"], wavelength=NM), [A, 2 * A])
    both = eem.read(tmp_path / "mon" / "*EM.dat")
    assert both["sample"].values.tolist() == ["lakeBEM", "lakeSEM"]


def test_a_folder_hides_neither_a_blank_nor_a_damaged_scan(tmp_path):
    for name in ("lake", "blank"):
        write(tmp_path / f"{name}.csv", PLAIN)
    with pytest.warns(xsupcp.InputWarning, match="look like blanks.*'blank'"):
        assert eem.read(tmp_path).sizes["sample"] == 2
    write(tmp_path / "blank.csv", [*PLAIN[:-1], PLAIN[-1][:4]]).rename(tmp_path / "bog.csv")
    with pytest.raises(eem.FormatError, match="cut short"):
        eem.read(tmp_path)


def test_a_folder_is_sorted_out_with_the_callers_rows(tmp_path):
    for name in ("lake", "lake_UV"):  # Nothing in these shows which axis is which.
        write(tmp_path / f"{name}.csv", matrix("", NM, NM, np.ones((6, 6))))
    assert eem.read(tmp_path, rows="emission")["sample"].values.tolist() == ["lake", "lake_UV"]
