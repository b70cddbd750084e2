"""The undo file: what was at a URL before a write that has not finished."""

import json
import re
import zlib
from typing import NamedTuple

WITHIN = "/.xsupcp-undo"  # its key inside a folder, so that it is copied and deleted with that
BESIDE = ".xsupcp-undo"  # its key next to a single file
_KEY_WITHIN = re.compile(r"(/(?!\.\.?(/|\Z))[^/\\]+)+")


class Undo(NamedTuple):
    previous: dict[str, bytes]  # every file that was there
    added: list[str]  # the other files that the write makes

    def to_bytes(self) -> bytes:
        sizes = {key: len(content) for key, content in self.previous.items()}
        header = json.dumps({"previous": sizes, "added": self.added}).encode()
        body = b"".join([header, b"\n", *self.previous.values()])
        return _checksum(body) + body

    @classmethod
    def of(cls, stored: bytes, key: str) -> "Undo | None":
        """None unless the file is whole. If it was cut short, its write touched nothing else."""
        body = stored[9:]  # after the checksum's 8 digits and a newline
        if stored[:9] != _checksum(body):
            return None
        line, _, contents = body.partition(b"\n")
        try:
            header, previous, start = json.loads(line), {}, 0
            for name, size in header["previous"].items():
                if type(size) is not int or size < 0:
                    return None
                previous[name], start = contents[start : start + size], start + size
            # These get written and deleted, so none may lead out of the URL.
            is_own = all(
                _KEY_WITHIN.fullmatch(name) if key == WITHIN else name == ""
                for name in (*previous, *header["added"])
            )
        except (AttributeError, KeyError, RecursionError, TypeError, ValueError):
            return None
        return cls(previous, header["added"]) if is_own and start == len(contents) else None


def _checksum(body: bytes) -> bytes:
    return b"%08x\n" % zlib.crc32(body)
