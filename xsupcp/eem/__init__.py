"""Fluorescence excitation–emission matrices (EEMs), from instrument files to a published model.

These are plain functions on DataArrays with the dimensions ``sample``, ``emission`` and
``excitation``, in nm and ascending.
"""

from xsupcp.eem.components import fmax
from xsupcp.eem.corrections import correct, normalize, raman_area
from xsupcp.eem.figures import plot_components, plot_samples
from xsupcp.eem.indices import indices
from xsupcp.eem.openfluor import Published, read_openfluor, to_openfluor
from xsupcp.eem.reading import read, read_spectra
from xsupcp.eem.runs import read_run
from xsupcp.eem.scatter import remove_scatter
from xsupcp.eem.text import FormatError
from xsupcp.eem.wavelengths import align

__all__ = [
    "FormatError",
    "Published",
    "align",
    "correct",
    "fmax",
    "indices",
    "normalize",
    "plot_components",
    "plot_samples",
    "raman_area",
    "read",
    "read_openfluor",
    "read_run",
    "read_spectra",
    "remove_scatter",
    "to_openfluor",
]
