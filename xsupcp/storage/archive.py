"""Reading an ``.npz`` archive, with no more memory than the file has bytes."""

import zipfile
from math import prod
from pathlib import Path

import numpy as np

from xsupcp.core.results import Arrays


def read_archive(path: Path) -> Arrays:
    """The arrays that `np.savez` wrote. `np.load` would allocate any size that they declare."""
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        if any(member.compress_type != zipfile.ZIP_STORED for member in members):
            raise ValueError("it is compressed")
        if sum(max(each.file_size, each.compress_size) for each in members) > path.stat().st_size:
            raise ValueError("it declares more bytes than it holds")
        for member in members:
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as file:
                if np.lib.format.read_magic(file) != (1, 0):
                    raise ValueError(f"{name} is not a plain array")
                shape, _, dtype = np.lib.format.read_array_header_1_0(file)
                if dtype.kind not in "biufU" or not dtype.itemsize:
                    raise ValueError(f"{name} has the dtype {dtype}")
                if prod(shape) * dtype.itemsize != member.file_size - file.tell():
                    raise ValueError(f"{name} declares another size than it has")
                file.seek(0)
                arrays[name] = np.lib.format.read_array(file, allow_pickle=False)
    return arrays
