"""A write to a URL that stops at any step leaves what was there, and the next one cleans up."""

import itertools
import shutil
from pathlib import Path

import fsspec
import pytest

from tests.reference import example
from tests.storage.filesystems import Killed
from xsupcp import load
from xsupcp.storage import netcdf_file, zarr_store
from xsupcp.storage.checkpoint import Checkpoint
from xsupcp.storage.place import place_at

FIXTURES = Path(__file__).parents[1] / "fixtures"
MEMORY = fsspec.filesystem("memory")
DA, DESIGN = example(30, (5, 4), rank=2)
# Between them, files and folders that stay, change, come and go.
FOLDERS = [
    {"/top": b"old", "/both/0": b"old!", "/both/1": b"gone", "/a/0": b"gone"},
    {"/top": b"newer", "/both/0": b"new!", "/b/0": b"comes"},
    {"/top": b"last", "/c/0": b"last"},
]
FILES = [{"": b"old"}, {"": b"newer"}, {"": b"last"}]


def write(url, files):
    with place_at(url, "path", None).replacing() as draft:
        for key, content in files.items():
            (file := Path(f"{draft}{key}")).parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(content)


def seen(url):
    """What xsupcp reads."""
    return place_at(url, "path", None).current().snapshot.files()


def stored(url):
    """What any other reader finds, at the URL and beside it."""
    fs, root = fsspec.url_to_fs(url)
    return {path.removeprefix(root): fs.cat_file(path) for path in fs.find(fs._parent(root))}


def restore(files):
    MEMORY.store.clear()
    MEMORY.store.update(files)


def stopped(faults, step, action, error=Killed):
    """Whether `action` came as far as that step."""
    faults.arm(step, error)
    try:
        action()
    except error:
        return True
    finally:
        faults.arm(None)
    return False


@pytest.mark.parametrize("is_first", [False, True])
@pytest.mark.parametrize("states", [FOLDERS, FILES], ids=["folder", "file"])
def test_a_kill_at_any_step_and_again_at_any_step_of_the_next(bucket, faults, states, is_first):
    old, new, last = ({} if is_first else states[0]), *states[1:]
    url = f"{bucket}/m"
    if old:
        write(url, old)
    before = dict(MEMORY.store)
    for first in itertools.count():
        restore(before)
        if not stopped(faults, first, lambda: write(url, new)):
            break
        assert seen(url) == old
        between = dict(MEMORY.store)
        for second in itertools.count():
            restore(between)
            if not stopped(faults, second, lambda: write(url, last)):
                break
            assert seen(url) == old
        assert stored(url) == seen(url) == last
    assert first >= len(new) + 2
    assert stored(url) == new


@pytest.mark.parametrize("error", [OSError, Killed])
@pytest.mark.parametrize("old", [{}, FOLDERS[0]], ids=["first", "again"])
def test_real_folders_are_made_and_removed(tmp_path, faults, old, error):
    for step in range(len(FOLDERS[1]) + 2 + 2 * bool(old)):
        url = f"folders://{tmp_path}/{step}/m"
        if old:
            write(url, old)
        assert stopped(faults, step, lambda url=url: write(url, FOLDERS[1]), error)
        assert seen(url) == old
        assert place_at(url, "path", None).current().exists() == bool(old)
        if error is OSError:  # The save itself had the chance to put it back.
            assert stored(url) == old
        write(url, FOLDERS[2])
        assert {each.name for each in (tmp_path / str(step)).rglob("*")} == {"m", "top", "c", "0"}


@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_a_save_killed_at_any_step_leaves_the_previous_model(
    bucket, tmp_path, faults, monkeypatch, suffix
):
    old, new = (DA.supcp.fit(DESIGN, "sample", rank, n_starts=1) for rank in (1, 2))
    old.save(url := f"{bucket}/m.{suffix}")
    new.save(source := tmp_path / f"m.{suffix}")
    # Writing the local draft takes most of a save's time, and is not what is tested.
    monkeypatch.setattr(zarr_store, "write", lambda _, draft: shutil.copytree(source, draft))
    monkeypatch.setattr(netcdf_file, "write", lambda _, draft: shutil.copy(source, draft))
    before = dict(MEMORY.store)
    for step in itertools.count():
        if not stopped(faults, step, lambda: new.save(url, overwrite=True)):
            break
        assert load(url).scores.identical(old.scores)  # and every checksum holds
        restore(before)
    assert step >= len(stored(url)) + 2
    assert load(url).scores.identical(new.scores)


def test_a_killed_first_save_is_nothing_but_later_files_are_kept(bucket, faults, monkeypatch):
    model, url = load(source := FIXTURES / "model-v2.zarr"), f"{bucket}/m.zarr"
    monkeypatch.setattr(zarr_store, "write", lambda _, draft: shutil.copytree(source, draft))
    assert stopped(faults, 9, lambda: model.save(url))
    with pytest.raises(FileNotFoundError, match="nothing is there"):
        load(url)
    MEMORY.pipe_file(f"{url}/notes", b"mine")
    with pytest.raises(FileExistsError, match="never replaced"):
        model.save(url, overwrite=True)
    MEMORY.rm_file(f"{url}/notes")
    model.save(url)
    assert load(url).scores.identical(model.scores)


def test_a_checkpoint_is_whole_after_a_kill_at_any_step(bucket, faults):
    def fit(url):
        return DA.supcp.fit(DESIGN, "sample", 1, n_starts=1, checkpoint=url)

    whole, has_state = fit(f"{bucket}/whole/c"), []
    # The trial write, and the first two checkpoints.
    for step in range(min(faults.steps, 8)):
        url = f"{bucket}/{step}/c"
        assert stopped(faults, step, lambda url=url: fit(url))
        has_state.append(Checkpoint(place_at(url, "checkpoint", None)).version is not None)
        assert fit(url).log_likelihood == pytest.approx(whole.log_likelihood)
        assert list(stored(url)) == [""]
    assert has_state == [False] * 5 + [True] * 3
