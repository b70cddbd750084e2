"""The paths that models and checkpoints may have."""

import os
import re
from pathlib import Path

# pathlib turns "s3://bucket" into "s3:/bucket". A single letter is a Windows drive.
_URL = re.compile(r"[A-Za-z][\w+.:-]+:[/\\]|.*://")


def local_path(path: str | os.PathLike[str], argument: str) -> Path:
    """`path` as a Path, unless it is a URL. `argument` names it in errors."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{argument} must be a string or a Path, not {type(path).__name__}.")
    if path == "" or _URL.match(str(path)) or _URL.match(os.fsdecode(path)):
        raise ValueError(
            f"{argument} must be a local path, not {path!r}. Copy the file or folder to or from "
            "remote storage yourself."
        )
    return Path(path).expanduser()
