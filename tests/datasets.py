"""Real data for the tests. Files come from the folder that XSUPCP_DATA names, or the test skips.

The samples are along ``sample``. The covariates are coordinates: `AMINO_ACIDS` for amino,
`FLUOROPHORES` for dorrit, ``subject`` for faces and ``severity`` for serology.
"""

import os
from pathlib import Path

import pytest

from examples import reference_data
from examples.reference_data import AMINO_ACIDS, FLUOROPHORES, kinetic, serology

__all__ = [
    "AMINO_ACIDS",
    "FLUOROPHORES",
    "amino",
    "dorrit",
    "faces",
    "kinetic",
    "locate",
    "serology",
]


def locate(name):
    folder = os.environ.get("XSUPCP_DATA")
    if not folder:
        pytest.skip(f"set XSUPCP_DATA to a folder that holds {name}")
    path = Path(folder, name)
    if not path.exists():
        pytest.skip(f"XSUPCP_DATA ({folder}) holds no {name}")
    return path


def amino():
    return reference_data.amino(locate("claus.mat"))


def dorrit():
    return reference_data.dorrit(locate("dorrit.mat"))


def faces():
    return reference_data.faces(locate("orl_faces"))
