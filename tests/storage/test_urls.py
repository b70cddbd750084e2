"""Models and checkpoints at URLs get the checks of local ones, and give no secret away."""

import json
import os
import sys
import traceback
from pathlib import Path

import fsspec
import pytest
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem

from tests.fixtures.models import assert_same_model, make_model
from tests.reference import example
from xsupcp import load
from xsupcp.blocks.source import Source
from xsupcp.running.options import Options
from xsupcp.storage.redaction import shown
from xsupcp.storage.undo import WITHIN, Undo

FIXTURES = Path(__file__).parents[1] / "fixtures"
MEMORY = fsspec.filesystem("memory")
MODEL = make_model()
DA, DESIGN = example(30, (5, 4), rank=2)
SECRET = "hunter2"


def fit(checkpoint, da=DA, **options):
    return da.supcp.fit(DESIGN, "sample", 1, n_starts=1, checkpoint=checkpoint, **options)


def uploaded(name, bucket):
    MEMORY.put(str(FIXTURES / name), url := f"{bucket}/{name}", recursive=True)
    return url


def contents(url):
    return {path: MEMORY.cat_file(path) for path in MEMORY.find(url)}


def calls(url, **options):
    return [
        lambda: MODEL.save(url, **options),
        lambda: load(url, **options),
        lambda: fit(url, **options),
    ]


@pytest.fixture
def no_reads(monkeypatch):
    monkeypatch.setattr(Source, "run", lambda *_: pytest.fail("The data was read."))


@pytest.mark.parametrize("name", ["m.zarr", "m.nc"])
def test_a_model_comes_back(bucket, name):
    with pytest.raises(FileNotFoundError, match="nothing is there"):
        load(url := f"{bucket}/in/{name}")
    MODEL.save(url, storage_options={"token": SECRET})
    assert_same_model(load(url), MODEL)
    assert not any(SECRET.encode() in each for each in contents(bucket).values())
    with pytest.raises(FileExistsError, match="overwrite=True"):
        MODEL.save(url)


@pytest.mark.parametrize("name", ["model-v1.zarr", "model-v2.zarr", "model-v1.nc", "model-v2.nc"])
def test_every_format_loads(bucket, name):
    assert load(uploaded(name, bucket)).scores.identical(load(FIXTURES / name).scores)


def test_a_replaced_store_is_plain_zarr(bucket):
    MODEL.save(url := uploaded("model-v2.zarr", bucket), overwrite=True)
    plain = xr.open_zarr(url, chunks=None)
    assert (plain["scores"].values == MODEL.scores.values).all()
    names = {path.rpartition("/")[2] for path in MEMORY.ls(url, detail=False)}
    assert names == {*plain.variables, ".zattrs", ".zgroup", ".zmetadata"}


@pytest.mark.parametrize("added", ["notes.txt", "scores/2024", "raw/x/0"])
def test_added_files_are_kept(bucket, added):
    url = uploaded("model-v2.zarr", bucket)
    MEMORY.pipe_file(f"{url}/{added}", b"mine")
    before = contents(bucket)
    with pytest.raises(FileExistsError, match=f"but also.*{added[:3]}"):
        MODEL.save(url, overwrite=True)
    assert contents(bucket) == before


@pytest.mark.parametrize("name", ["data", "data/x", "data/x/0"])
def test_other_data_is_neither_fetched_nor_replaced(bucket, name, monkeypatch):
    MEMORY.pipe_file(f"{bucket}/data/x/0", b"mine" * 100)
    before, real, fetched = contents(bucket), MemoryFileSystem.cat_file, []
    with monkeypatch.context() as patch:
        patch.setattr(MemoryFileSystem, "get_file", lambda *_: pytest.fail("It was fetched."))
        patch.setattr(
            MemoryFileSystem, "cat_file", lambda *a, **k: fetched.append(real(*a, **k)) or b"mine"
        )
        with pytest.raises(FileExistsError, match="never replaced"):
            MODEL.save(f"{bucket}/{name}", overwrite=True)
        with pytest.raises(ValueError, match="not a saved SupCP model"):
            load(f"{bucket}/{name}")
        with pytest.raises(ValueError, match="not a checkpoint"):
            fit(f"{bucket}/{name}")
    assert all(len(each) <= 4 for each in fetched)
    assert contents(bucket) == before


def test_a_file_does_not_replace_a_folder(bucket):
    MEMORY.put(str(FIXTURES / "model-v2.zarr"), url := f"{bucket}/m.nc", recursive=True)
    with pytest.raises(FileExistsError, match="holds a folder"):
        MODEL.save(url, overwrite=True)
    assert load(url).scores.identical(load(FIXTURES / "model-v2.zarr").scores)


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"shape": [10**9, 2]}, "declares"), ({"filters": [{"id": "pickle"}]}, "never writes")],
)
def test_edited_metadata_is_refused(bucket, change, cause):
    url = uploaded("model-v2.zarr", bucket)
    stored = json.loads(MEMORY.cat_file(f"{url}/.zmetadata"))
    stored["metadata"]["scores/.zarray"] |= change
    MEMORY.pipe_file(f"{url}/.zmetadata", json.dumps(stored).encode())
    MEMORY.rm_file(f"{url}/scores/.zarray")
    with pytest.raises(ValueError, match=cause):
        load(url)


def test_a_lost_chunk_is_damage_but_a_lost_connection_is_not(bucket, monkeypatch):
    MEMORY.rm_file((url := uploaded("model-v2.zarr", bucket)) + "/scores/0.0")
    with pytest.raises(ValueError, match="damaged"):
        load(url)

    def reset(*_, **__):
        raise ConnectionResetError

    monkeypatch.setattr(MemoryFileSystem, "cat_file", reset)
    for call in (*calls(url)[:2], lambda: fit(f"{url}/.zgroup")):
        with pytest.raises(OSError, match=r"^Cannot read.*ConnectionResetError"):
            call()


@pytest.mark.parametrize("key", ["/../other", "-other", "", "/a/../../other"])
def test_an_undo_file_reaches_nothing_outside_its_store(key):
    assert Undo.of(Undo({"/a": b"1"}, ["/b"]).to_bytes(), WITHIN) == ({"/a": b"1"}, ["/b"])
    assert Undo.of(Undo({key: b"1"}, []).to_bytes(), WITHIN) is None
    assert Undo.of(Undo({}, [key]).to_bytes(), WITHIN) is None


@pytest.mark.parametrize(("name", "file"), [("c.npz", "c.npz"), ("run/", "run/checkpoint.npz")])
def test_a_checkpoint_resumes(bucket, name, file):
    options = {"storage_options": {"token": SECRET}}
    first = fit(url := f"{bucket}/{name}", **options)
    ((path, stored),) = contents(bucket).items()
    assert path.endswith(f"/{file}")
    assert SECRET.encode("utf-32-le") not in stored
    assert SECRET not in f"{first!r} {first.options} {Options(checkpoint=url, **options)}"
    again = fit(url.rstrip("/"))
    assert again.log_likelihood == pytest.approx(first.log_likelihood)
    with pytest.raises(ValueError, match="other data"):
        fit(url, DA + 1)


def test_other_methods_take_storage_options(bucket):
    options = {"storage_options": {"token": SECRET}, "n_starts": 1}
    DA.supcp.parafac(1, "sample", checkpoint=f"{bucket}/a", **options)
    DA.supcp.select_rank(DESIGN, "sample", [2], cv=2, checkpoint=f"{bucket}/b", **options)
    assert len(contents(bucket)) == 2
    with pytest.raises(ValueError, match=r"storage_options.*no checkpoint"):
        DA.supcp.split_half(DESIGN, "sample", 1, **options)


def test_a_file_url_is_local(tmp_path):
    MODEL.save(f"file://{tmp_path}/m.nc")
    assert os.listdir(tmp_path) == ["m.nc"]
    assert_same_model(load(f"file://{tmp_path}/m.nc"), MODEL)


@pytest.mark.parametrize("prefix", ["", "file://"])
def test_storage_options_need_a_url(tmp_path, prefix, no_reads):
    options = {"storage_options": {"token": SECRET}}
    for call in (*calls(f"{prefix}{tmp_path}/m", **options), lambda: fit(None, **options)):
        with pytest.raises(ValueError, match=r"^storage_options is for") as caught:
            call()
        assert SECRET not in str(caught.value)
    assert os.listdir(tmp_path) == []


def test_storage_options_are_a_mapping(bucket):
    for call in calls(bucket, storage_options=SECRET):
        with pytest.raises(TypeError, match=r"^storage_options must be a dict, not str\.$"):
            call()


def test_an_unknown_protocol_is_named(no_reads):
    for call in calls("nowhere://bucket/m"):
        with pytest.raises(ValueError, match="protocol 'nowhere'"):
            call()


def test_a_missing_package_names_its_extra(monkeypatch, no_reads):
    monkeypatch.setitem(sys.modules, "s3fs", None)
    monkeypatch.setitem(sys.modules, "s3fs.core", None)
    monkeypatch.delitem(sys.modules["fsspec.registry"]._registry, "s3", raising=False)
    # Were the package found after all, this would stop it short of any request.
    monkeypatch.setattr(fsspec, "url_to_fs", lambda *_, **__: pytest.fail("It was opened."))
    for call in calls("s3://bucket/m"):
        with pytest.raises(ImportError, match=r'pip install "\.\[s3\]"'):
            call()


def test_a_refusal_comes_before_any_read_and_holds_no_secret(no_reads):
    url = f"locked://me:{SECRET}a@host/m.nc?token={SECRET}b"
    options = {"key": f"{SECRET}c", "client": {"headers": [f"Bearer {SECRET}d"]}}
    kinds = PermissionError, FileNotFoundError, PermissionError
    for call, kind in zip(calls(url, storage_options=options), kinds, strict=True):
        with pytest.raises(kind, match=r"locked://\*\*\*@host/m\.nc") as caught:
            call()
        assert SECRET not in "".join(traceback.format_exception(caught.value))
        assert caught.value.__context__ is None


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("s3://bucket/a@b/m.zarr", "s3://bucket/a@b/m.zarr"),
        ("ftp://token@host/m", "ftp://***@host/m"),
        ("ftp://me:a/b@c@host:21/m", "ftp://***@host:21/m"),
        ("ftp://me:a?b@host/m", "ftp://***"),
        ("ftp:/me:word@host/m", "ftp:/***@host/m"),
        ("zip::ftp://me:word@host/m", "zip::ftp://***@host/m"),
        ("abfs://box/m.nc?sig=a&b=c", "abfs://box/m.nc?***"),
    ],
)
def test_a_url_is_shown_without_its_secrets(url, expected):
    assert shown(url) == expected
