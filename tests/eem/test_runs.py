from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xsupcp
from tests import datasets
from tests.eem.files import FILES, VALUES, cary, matrix, write
from xsupcp import eem

NM = np.arange(230.0, 520, 40)


def write_run(folder, samples):
    """Write each sample's "scan|blank|absorbance", and return the values that it should get."""
    expected, levels = {}, {}
    for name, files in samples.items():
        expected[name] = {}
        for kind, file in zip(("eem", "blank", "absorbance"), files.split("|"), strict=False):
            level = levels.setdefault(file, 1 + len(levels) / 16)
            values = level / NM if kind == "absorbance" else level * VALUES
            rows = np.c_[NM, values] if kind == "absorbance" else matrix("", values=values)
            if file:
                write(folder / file, rows)
            expected[name][kind] = values if file else np.nan * values
    return expected


def assert_is_the_run(run, expected):
    assert set(run["sample"].values) == set(expected)
    for name, parts in expected.items():
        assert set(run.data_vars) == set(parts)
        for kind, values in parts.items():
            np.testing.assert_array_equal(run[kind].sel(sample=name), values)


def each(files, names=("lake", "bog")):
    return {name: files.format(name, k=k, up=str(name).upper()) for k, name in enumerate(names, 1)}


HABITS = {
    "endings": each("{0}.dat|{0}_blank.dat|{0}_Abs.dat", ["S1", "S1-1", "S11", "BLK1", "Blank"]),
    "queue": each("{0}SEM.dat|{0}BEM.dat|{0}ABS.dat", ["B1S1BLK", "B1S2Sample", "Blank1"]),
    "export": each(
        "{0} (01) - Waterfall Plot Sample.dat|{0} (01) - Waterfall Plot Blank.dat|"
        "{0} (01) - Abs Spectra Graphs.dat"
    ),
    "cases": each("{0}sem.dat|{up}BEM.DAT|{up} abs.TXT"),
    "prefixes": each("EEM_{0}.csv|BLANK_{0}.csv|ABS_{0}.csv"),
    "kinds in folders": each("3_Samples/{0}.dat|2_Blanks/{0}.dat|1_Absorbance/{0}.dat"),
    "samples in folders": each("{0}/eem.csv|{0}/blank.csv|{0}/abs.csv"),
    "stamps": each(
        "20240301_1{k}15_{0}.dat|20240301_1{k}12_{0}_blank.dat|20240301_1{k}19_{0}_Abs.dat"
    ),
    "stamps that name": {
        name: f"{name}SEM.dat|{name}BEM.dat" for name in ("2021-02-02-1700_R", "2021-02-02-1900_R")
    },
    "a blank by date": each("2024-03-0{k}T10.15 {0}.csv|2024-03-0{k}T09.00 MilliQ.csv|uv/{up}.csv"),
    "a blank by folder": each("eems/day{k}/{0}.csv|eems/day{k}/dblank_{k}.csv|uv/{0}.csv"),
    "a blank named for a folder": each("day{k}/{0}.csv|blanks/day{k}.csv"),
    "one blank": each(
        "{0}.csv|qc/water.csv|{0}_abs.csv", ["Blanket bog", "crabs", "lake water", "a", "a_UV"]
    ),
}


@pytest.mark.parametrize("habit", HABITS)
def test_naming_habits_among_stray_files(habit, tmp_path):
    expected = write_run(tmp_path, HABITS[habit])
    write(tmp_path / "log.txt", [["Run of 2024-03-01"], ["Range", 250, 450]])
    write(tmp_path / "sites.csv", [["sample", "depth", "pH"], *[["a", 120, 7]] * 4])
    for name in ("photo.png", "raw.dat", ".hidden.csv"):
        (tmp_path / name).write_bytes(bytes(range(256)))
    run = eem.read_run(tmp_path)
    assert_is_the_run(run, expected)
    for name, files in HABITS[habit].items():
        assert "|".join(run["files"].sel(sample=name).values).strip("|") == files
    left_out = [line.partition(":")[0] for line in run.attrs["left_out"].splitlines()]
    assert left_out == ["log.txt", "photo.png", "raw.dat", "sites.csv"]


@pytest.mark.parametrize(
    ("samples", "options", "doubt"),
    [
        (each("day{k}/{0}.csv|day1/blank.csv"), {}, "bog takes day1/blank"),
        (each("day{k}/{0}.csv|day1/blank.csv"), {"blanks": "day1/blank.csv"}, None),
        (each("{0}.csv|{0}_b.csv|{0}_a.csv"), {"blanks": "*_B.csv", "absorbance": "*_a*"}, None),
        (each("day{k}/{0}.csv|w{k}.csv"), {"blanks": {"lake": "w1.csv", "day2": "w2"}}, None),
        (each("00{k}_{0}.csv|mq.csv|1{k}_{0}.txt"), {}, "by a guess"),
        (each("20240301_{0}.csv|mq.csv|20240302_{0}.txt"), {}, "another date"),
        (each("B1S{k}{up}SEM.dat|mq.csv"), {"names": ["bog", "fen", "lake"]}, None),
        (each("run_{0}.csv|mq.csv", [7, 17]), {"names": pd.Index([7, 17])}, None),
        (each("{0}.csv|{0}_blank.csv", ["mon/tea", "tue/tea"]), {}, "one name"),
        (each("{0}.csv|mq.csv", ["a", "field blank"]), {"scans": ["a", "field*"]}, None),
        (each("{0}.csv|mq.csv", ["a", "field blank"]), {"scans": iter(["a", "field*"])}, None),
        (
            {
                f"20240301_1{k}15_a": f"20240301_1{k}15_a.csv|20240301_1{k}40_a_blk.csv"
                for k in "12"
            },
            {},
            "by a guess",
        ),
    ],
)
def test_doubts_are_said_and_arguments_settle_them(samples, options, doubt, tmp_path):
    expected = write_run(tmp_path, samples)
    with pytest.warns(xsupcp.InputWarning, match=doubt) if doubt else nullcontext():
        assert_is_the_run(eem.read_run(tmp_path, **options), expected)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "which of 'blank_am.csv', 'blank_pm.csv'.*blanks="),
        ({"blanks": "mq*"}, "matches none"),
        ({"blanks": {"lake": "blank*"}}, "Name one"),
        ({"blanks": {"fen": "blank_am"}}, "'fen', which matches none"),
        ({"blanks": 3}, "patterns"),
        ({"names": "lake"}, "list"),
        ({"ignore": "*"}, "no EEM"),
        ({"ignore": ["lake*", "bog*"]}, "scans="),
    ],
)
def test_ties_and_mistakes_are_refused(options, cause, tmp_path):
    write_run(tmp_path, {"lake": "lake.csv|blank_am.csv", "bog": "bog.csv|blank_pm.csv"})
    with pytest.raises((ValueError, TypeError), match=cause):
        eem.read_run(tmp_path, **options)


@pytest.mark.parametrize(
    ("kind", "files"), [("blank", "c.csv||c.txt"), ("absorbance", "c.csv|c_blk.csv|")]
)
def test_a_sample_without_a_partner_is_named_and_not_corrected(kind, files, tmp_path):
    expected = write_run(tmp_path, each("{0}.csv|{0}_blk.csv|{0}.txt") | {"c": files})
    with pytest.warns(xsupcp.InputWarning, match=f"no {kind} for 'c'"):
        run = eem.read_run(tmp_path)
    assert_is_the_run(run, expected)
    run["eem"] = run["eem"] * 2
    with pytest.raises(ValueError, match=f"{kind} has no values for 'c'"):
        eem.correct(run)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([*FILES["plain"][:-1], [480, 1, 2]], "cut short"),
        (FILES["plain"][:-1], "align"),
        ([], "no EEM"),
    ],
)
def test_a_scan_that_is_left_out_gets_a_warning(rows, cause, tmp_path):
    expected = write_run(tmp_path, each("{0}.csv|mq.csv"))
    write(tmp_path / "fen.csv", rows)
    with pytest.warns(xsupcp.InputWarning, match=f"fen.csv: .*{cause}"):
        assert_is_the_run(eem.read_run(tmp_path), expected)


def test_files_of_several_samples(tmp_path):
    write(tmp_path / "day.csv", cary(("nano", "301", "302")))
    write(tmp_path / "uv.csv", [["nm", "302", "301"], *np.c_[NM, 2 / NM, 1 / NM]])
    expected = {
        f"30{k}": {"eem": VALUES + k, "blank": VALUES, "absorbance": k / NM} for k in (1, 2)
    }
    assert_is_the_run(eem.read_run(tmp_path), expected)


def test_processed_scans_yield_to_raw_ones_and_are_not_blanked_twice(tmp_path):
    expected = write_run(tmp_path, each("{0}SEM.dat|{0}BEM.dat", ["a"]))
    write(tmp_path / "aPEM.dat", FILES["aqualog, processed"])
    assert_is_the_run(eem.read_run(tmp_path), expected)
    with pytest.warns(xsupcp.InputWarning, match="processed"):
        run = eem.read_run(tmp_path, scans="*PEM.dat")
    np.testing.assert_allclose(eem.correct(run)[0], VALUES / eem.raman_area(run["blank"]).item())


def test_a_real_run_by_day_has_the_values_of_pairing_by_hand():
    folder, options = datasets.locate("eem/runs/by_day"), {"path_length": 5, "baseline": (680, 700)}
    with pytest.warns(xsupcp.InputWarning, match="'d433sf', 'd437sf', 'd441sf' lacks.* 230"):
        found = eem.correct(eem.read_run(folder), **options)
    assert found.sizes["sample"] == 7
    for day, name in (("di25se06", "d667sf"), ("mq11my", "d433sf")):
        scan, blank = (
            eem.read(folder / "EEMs" / day / f"{stem}.csv")[0, :, 1:]
            for stem in (name, f"dblank_{day}")
        )
        a = pd.read_csv(folder / "absorbance" / f"{name}.csv", header=None, index_col=0)[1]
        a = (a - a.loc[680:700].mean()) / 5
        total = (
            a[scan["emission"].values].to_numpy()[:, None] + a[scan["excitation"].values].to_numpy()
        )
        expected = (scan.values - blank.values) * 10 ** (total / 2) / eem.raman_area(blank).item()
        np.testing.assert_allclose(found.sel(sample=name)[:, 1:], expected, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:absorbance ends at")
def test_a_real_queue_has_the_values_of_pairing_by_hand():
    folder = datasets.locate("eem/runs/sample_q")
    scans, blanks = (eem.read(folder / f"*{ending}.dat") for ending in ("SEM", "BEM"))
    expected = eem.correct(scans, blanks, eem.read_spectra(folder / "*ABS.dat"))
    xr.testing.assert_equal(found := eem.correct(eem.read_run(folder)), expected)
    assert found["sample"][0] == "B1S1BLK2211141"


def test_blanks_that_are_left_out_are_listed_in_order(tmp_path):
    write_run(tmp_path, each("{0}.csv|mq{k}.csv", "abcde"))
    with pytest.warns(xsupcp.InputWarning, match="(?s)mq2.*mq3.*mq4.*mq5"):
        eem.read_run(tmp_path, blanks="mq1")
