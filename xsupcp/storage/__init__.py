"""Saved models and checkpoints. docs/format.md describes the files.

`schema` turns a model into a Dataset, which `zarr_store` or `netcdf_file` writes to a local draft.
A `Place`, on this machine or at a URL, then swaps the draft in. `files` joins the three steps.
"""

from xsupcp.storage.files import FORMAT_VERSION, load, save

__all__ = ["FORMAT_VERSION", "load", "save"]
