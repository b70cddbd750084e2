"""Where a save may write, and what it must leave alone."""

import os
import shutil
from pathlib import Path

import netCDF4
import pytest
import zarr

from tests.fixtures.models import assert_same_model, make_model, spectra
from xsupcp import load

FIXTURES = Path(__file__).parents[1] / "fixtures"
MODEL = make_model()


@pytest.mark.parametrize(
    ("add", "name"),
    [
        (lambda file: file.createGroup("raw"), "raw"),
        (lambda file: file.createVariable("age2", "f8", ("individual",)), "age2"),
        (lambda file: file.createDimension("visit", 2), "visit"),
        (lambda file: file.setncattr("title", "Mine"), "the attribute title"),
        (lambda file: file["scores"].setncattr("units", "m"), "the attribute units of scores"),
    ],
)
def test_what_a_user_added_to_netcdf_is_kept(tmp_path, add, name):
    MODEL.save(path := tmp_path / "m.nc")
    with netCDF4.Dataset(path, "a") as file:
        add(file)
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match=rf"also \['{name}'\]"):
        MODEL.save(path, overwrite=True)
    assert path.read_bytes() == before
    assert load(path).scores.identical(MODEL.scores)


@pytest.mark.parametrize(
    ("add", "name"),
    [
        (lambda path: (path / "scores" / "notes.txt").touch(), "scores/notes.txt"),
        (lambda path: (path / "scores" / "2024").touch(), "scores/2024"),
        (lambda path: zarr.open_group(path).create_group("raw"), "raw"),
        (lambda path: zarr.open_group(path).attrs.update(title="Mine"), "the attribute title"),
        (lambda path: zarr.open_array(path / "mean").attrs.update(a=1), "the attribute a of mean"),
    ],
)
def test_what_a_user_added_to_zarr_is_kept(tmp_path, add, name):
    add(path := shutil.copytree(FIXTURES / "model-v1.zarr", tmp_path / "m.zarr"))
    with pytest.raises(FileExistsError, match=rf"also \['{name}'\]"):
        MODEL.save(path, overwrite=True)
    assert load(path).options["nonnegative"] == ["emission"]


@pytest.mark.parametrize("name", ["model-v1.zarr", "model-v1.nc"])
def test_the_new_model_is_on_disk_before_the_old_one_goes(tmp_path, monkeypatch, name):
    path = tmp_path / name
    (shutil.copy if name.endswith(".nc") else shutil.copytree)(FIXTURES / name, path)
    events, replace, remove = [], os.replace, shutil.rmtree
    monkeypatch.setattr(os, "fsync", lambda descriptor: events.append(os.fstat(descriptor).st_ino))
    monkeypatch.setattr(
        os, "replace", lambda a, b: (path in (a, b) and events.append("move"), replace(a, b))
    )
    monkeypatch.setattr(shutil, "rmtree", lambda *a, **k: (events.append("gone"), remove(*a, **k)))
    MODEL.save(path, overwrite=True)
    parts = {each.stat().st_ino for each in [path, *(path.rglob("*") if path.is_dir() else ())]}
    assert parts <= set(events[: events.index("move")])
    assert events[-3:] == ["move", tmp_path.stat().st_ino, "gone"]


@pytest.mark.parametrize(
    "url",
    [
        Path("memory://bucket/m.zarr"),
        Path("file:///m"),
        Path("zip::memory://m.nc"),
        "memory:/bucket/m.zarr",
        "memory://",
        "simplecache::memory://m.nc",
        "zip://m.nc::memory://a.zip",
    ],
    ids=repr,
)
def test_a_broken_or_chained_url_makes_no_local_folder(tmp_path, monkeypatch, url):
    monkeypatch.chdir(tmp_path)
    for call in (MODEL.save, load, lambda p: spectra().supcp.fit("age", rank=1, checkpoint=p)):
        with pytest.raises(ValueError, match="must be a local path"):
            call(url)
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize("name", ["m::2.zarr", "m::2.nc"])
def test_two_colons_are_part_of_a_name(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    MODEL.save(name)
    assert_same_model(load(name), MODEL)
    assert os.listdir(tmp_path) == [name]


def test_a_path_through_an_absent_folder_is_checked_where_it_leads(tmp_path):
    (tmp_path / "work").mkdir()
    (thesis := tmp_path / "work" / "thesis.txt").write_text("words")
    for name in ("work", "work/thesis.txt"):
        path = tmp_path / "absent" / ".." / name
        with pytest.raises(FileExistsError, match="never replaced"):
            MODEL.save(path)
        with pytest.raises(ValueError, match="not a checkpoint"):
            spectra().supcp.fit("age", rank=1, checkpoint=path)
    assert thesis.read_text() == "words"
    assert os.listdir(tmp_path) == ["work"]
