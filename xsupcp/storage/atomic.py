"""Write a file or a folder whole, or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path to write a file or a folder to, and move that to `path` on success.

    Whatever is at `path` is replaced, so the caller checks first that it may be. After an error
    `path` is as it was, and nothing is left beside it. A symbolic link is written through.
    """
    target = Path(path).resolve()
    # Beside the target, since a rename is atomic only within one file system.
    staging = Path(tempfile.mkdtemp(prefix=f".{target.name[:40]}.", dir=target.parent))
    draft, previous = staging / "draft", staging / "previous"
    try:
        yield draft
        if target.exists():
            if target.is_dir() == draft.is_dir():
                shutil.copymode(target, draft)
            if target.is_dir() or draft.is_dir():
                # No portable call swaps two folders.
                os.replace(target, previous)
        os.replace(draft, target)
    finally:
        if previous.exists() and not target.exists():
            # If this fails too, the staging folder stays: it holds the only copy.
            os.replace(previous, target)
        shutil.rmtree(staging, ignore_errors=True)
