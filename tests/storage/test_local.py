import os

import pytest

from xsupcp.storage.local import Local


def put(path, text, folder):
    if folder:
        path.mkdir()
    (path / "part" if folder else path).write_text(text)


def get(path):
    return (path / "part" if path.is_dir() else path).read_text()


@pytest.mark.parametrize("was_folder", [False, True])
@pytest.mark.parametrize("folder", [False, True])
def test_replaces_the_target(tmp_path, was_folder, folder):
    put(tmp_path / "x", "old", was_folder)
    with Local(tmp_path / "x").replacing() as draft:
        put(draft, "new", folder)
        assert get(tmp_path / "x") == "old"
    assert get(tmp_path / "x") == "new"
    assert os.listdir(tmp_path) == ["x"]


@pytest.mark.parametrize("folder", [False, True])
def test_an_interrupted_move_puts_the_previous_one_back(tmp_path, monkeypatch, folder):
    put(tmp_path / "x", "old", folder)
    real = os.replace

    def interrupted(source, target):
        if source == draft:
            raise KeyboardInterrupt
        real(source, target)

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt), Local(tmp_path / "x").replacing() as draft:
        put(draft, "new", folder)
    assert get(tmp_path / "x") == "old"
    assert os.listdir(tmp_path) == ["x"]


def test_writes_through_a_link(tmp_path):
    put(tmp_path / "x", "old", True)
    (tmp_path / "link").symlink_to(tmp_path / "x")
    with Local(tmp_path / "link").replacing() as draft:
        put(draft, "new", True)
    assert (tmp_path / "link").is_symlink()
    assert get(tmp_path / "x") == "new"
