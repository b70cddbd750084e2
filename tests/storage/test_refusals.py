"""Stores that refuse some requests: what can be read is loaded, and a refusal is not absence."""

import ftplib
import gc
import os
import shutil
import weakref
from types import SimpleNamespace

import fsspec
import pytest

from tests.fixtures.models import make_model
from tests.reference import example
from tests.storage.filesystems import Killed
from tests.storage.servers import Ftp, Web, serving
from xsupcp import load
from xsupcp.storage import zarr_store
from xsupcp.storage.errors import RemoteError, classify_error

MODEL, OTHER = make_model(rank=2), make_model(rank=1)
DA, DESIGN = example(30, (5, 4), rank=2)
MEMORY = fsspec.filesystem("memory")
both_formats = pytest.mark.parametrize("name", ["m.nc", "m.zarr"])


def fit(checkpoint, da=DA):
    return da.supcp.fit(DESIGN, "sample", 1, n_starts=1, checkpoint=checkpoint)


def assert_loads(url, model=MODEL):
    assert load(url).scores.identical(model.scores)  # and every checksum holds


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    for name in ("m.nc", "m.zarr"):
        MODEL.save(folder / name)
    return folder


@pytest.fixture
def web(saved, monkeypatch):
    for name in [name for name in os.environ if name.upper().endswith("_PROXY")]:
        monkeypatch.delenv(name)
    with serving(Web, saved) as server:
        yield server


@pytest.fixture
def ftp(saved, tmp_path):
    with serving(Ftp, shutil.copytree(saved, tmp_path / "ftp")) as server:
        yield server


@pytest.fixture
def unlisted(saved, bucket):
    MEMORY.put(f"{saved}/", bucket, recursive=True)
    return bucket.replace("memory", "unlisted")


@both_formats
@pytest.mark.parametrize(
    ("status", "error"), [(401, PermissionError), (403, PermissionError), (500, OSError)]
)
def test_a_web_server_refuses(web, name, status, error):
    web.refusal = lambda path: status
    with pytest.raises(error, match=f"Cannot read .*{status}") as caught:
        load(f"{web.url}/{name}?token=hunter2")
    assert not isinstance(caught.value, FileNotFoundError)
    assert "hunter2" not in str(caught.value)


@both_formats
def test_absence_on_the_web(web, name):
    with pytest.raises(FileNotFoundError, match="nothing is there"):
        load(f"{web.url}/other-{name}")


@pytest.mark.parametrize("name", ["m.nc", "m.zarr", "m.zarr/"])
def test_a_model_loads_from_the_web(web, name):
    assert_loads(f"{web.url}/{name}")


@pytest.mark.parametrize("status", [403, 404])
def test_a_web_server_that_shows_only_files_and_wants_a_token(web, status):
    def refusal(path):
        name, _, query = path.partition("?")
        return None if query == "token=1" and (web.folder / name[1:]).is_file() else status

    web.refusal = refusal
    assert_loads(f"{web.url}/m.zarr?token=1")


@pytest.mark.parametrize("part", [".zmetadata", "scores/0.0"])
@pytest.mark.parametrize("status", [403, 503])
def test_a_refused_part_is_not_damage(web, part, status):
    web.refusal = lambda path: status if path.endswith(part) else None
    with pytest.raises(OSError, match=f"Cannot read .*{status}"):
        load(f"{web.url}/m.zarr")


def test_a_web_server_that_is_gone(tmp_path):
    with serving(Web, tmp_path) as server:
        url = f"{server.url}/m.nc"
    with pytest.raises(OSError, match=r"Cannot read .*connect"):
        load(url)


def test_the_web_cannot_be_written(web):
    for write in (MODEL.save, fit):
        with pytest.raises(ValueError, match="can only be read"):
            write(f"{web.url}/new.nc")


@both_formats
def test_a_model_loads_without_a_listing(unlisted, name):
    assert_loads(f"{unlisted}/{name}")
    with pytest.raises(PermissionError, match="Access Denied"):
        load(f"{unlisted}/other-{name}")


def test_an_unfinished_save_is_undone_without_a_listing(unlisted, bucket, faults):
    faults.arm(20)
    with pytest.raises(Killed):
        OTHER.save(f"{bucket}/m.zarr", overwrite=True)
    assert_loads(f"{unlisted}/m.zarr")


def test_too_many_chunks_to_ask_for_by_name(unlisted, monkeypatch):
    monkeypatch.setattr(zarr_store, "_MOST_UNLISTED", 0)
    with pytest.raises(PermissionError, match="Cannot list"):
        load(f"{unlisted}/m.zarr")


def test_without_a_listing_only_a_known_file_is_replaced(unlisted):
    OTHER.save(f"{unlisted}/m.nc", overwrite=True)
    assert_loads(f"{unlisted}/m.nc", OTHER)
    before = dict(MEMORY.store)
    for name in ("m.zarr", "new.nc"):  # Either may hold files that cannot be seen.
        with pytest.raises(PermissionError, match="Access Denied"):
            OTHER.save(f"{unlisted}/{name}", overwrite=True)
    assert before == MEMORY.store


@pytest.mark.parametrize("name", ["fit.npz", "run/"])
def test_a_checkpoint_resumes_without_a_listing(unlisted, bucket, name):
    first, again = fit(f"{bucket}/{name}"), fit(f"{unlisted}/{name}")
    assert again.log_likelihood == pytest.approx(first.log_likelihood)
    with pytest.raises(ValueError, match="other data"):
        fit(f"{unlisted}/{name}", DA + 1)
    with pytest.raises(PermissionError, match=r"new\.npz'"):
        fit(f"{unlisted}/new.npz")


@both_formats
def test_ftp_without_a_listing(ftp, name):
    ftp.refusal = {"LIST": "Permission denied", "MLSD": "Permission denied"}.get
    assert_loads(f"{ftp.url}/{name}")
    with pytest.raises((FileExistsError, PermissionError)):
        OTHER.save(f"{ftp.url}/{name}")


def test_a_refusal_that_is_remembered_keeps_no_connection_open(ftp, monkeypatch):
    """Servers limit the connections of a client, so they cannot wait for the garbage collector."""
    connections, connect, counts = weakref.WeakSet(), ftplib.FTP.connect, []

    def counted(connection, *args, **options):
        counts.append(len(connections))
        connections.add(connection)
        return connect(connection, *args, **options)

    monkeypatch.setattr(ftplib.FTP, "connect", counted)
    ftp.refusal = {"LIST": "Permission denied", "MLSD": "Permission denied"}.get
    gc.disable()
    try:
        assert_loads(f"{ftp.url}/m.zarr")
    finally:
        gc.enable()
    assert max(counts) <= 1


def test_ftp_replaces_a_file_without_a_listing(ftp):
    (ftp.folder / "lab").mkdir()
    shutil.move(ftp.folder / "m.nc", ftp.folder / "lab")
    ftp.refusal = {"LIST": "Permission denied", "MLSD": "Permission denied"}.get
    OTHER.save(f"{ftp.url}/lab/m.nc", overwrite=True)
    assert_loads(f"{ftp.url}/lab/m.nc", OTHER)


def test_a_refused_delete_fails_the_save(ftp):
    ftp.refusal = {"DELE": "Permission denied"}.get
    with pytest.raises(PermissionError, match="Cannot delete"):
        OTHER.save(f"{ftp.url}/m.nc", overwrite=True)
    assert_loads(f"{ftp.url}/m.nc")


def test_ftp_refuses_a_read(ftp):
    ftp.refusal = {"RETR": "Permission denied"}.get
    with pytest.raises(PermissionError, match="550"):
        load(f"{ftp.url}/m.nc")
    with pytest.raises(FileNotFoundError, match="nothing is there"):
        load(f"{ftp.url}/other/m.nc")


@pytest.mark.parametrize("name", ["m.nc", "new/m.zarr", "fit.npz"])
def test_a_write_works_after_one_that_was_interrupted(ftp, name, monkeypatch):
    """Ctrl-C leaves a reply unread on the connection, and files to delete that were never made."""
    url, real, transfers = f"{ftp.url}/{name}", ftplib.FTP.transfercmd, []
    write = fit if name == "fit.npz" else lambda url: OTHER.save(url, overwrite=True)

    def interrupted(connection, command, *args, **options):
        data = real(connection, command, *args, **options)
        transfers.append(command[:4])
        if transfers[-1] == "STOR" and transfers.count("STOR") == 2:
            data.close()
            raise KeyboardInterrupt
        return data

    monkeypatch.setattr(ftplib.FTP, "transfercmd", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write(url)
    # Some servers do not say why a file could not be deleted.
    real_answer = Ftp.answer

    def vague(handler, command, path):
        if command == "DELE" and not path.exists():
            raise OSError(0, "Delete operation failed")
        return real_answer(handler, command, path)

    monkeypatch.setattr(Ftp, "answer", vague)
    write(url)
    assert not list(ftp.folder.rglob("*xsupcp-undo"))
    if write is not fit:
        assert_loads(url, OTHER)


@pytest.mark.parametrize(
    ("attributes", "kind"),
    [
        ({"code": 403}, PermissionError),  # Google
        ({"status_code": 404}, FileNotFoundError),  # Azure
        ({"response": SimpleNamespace(status_code=429)}, RemoteError),  # requests
    ],
)
def test_the_status_is_found_in_the_errors_of_other_stores(attributes, kind):
    assert classify_error(type("StoreError", (Exception,), attributes)(), None)[0] is kind


def test_a_load_in_an_exception_handler_is_not_blamed_on_that_exception(bucket):
    try:
        raise PermissionError("of the caller's own")
    except PermissionError:
        with pytest.raises(FileNotFoundError, match="nothing is there"):
            load(f"{bucket}/m.nc")
