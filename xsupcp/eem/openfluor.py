"""The text format in which OpenFluor (Murphy et al. 2014) takes and gives models."""

import os
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from xsupcp.alerts import listing
from xsupcp.core.algebra.penalties.kinds import PENALTIES
from xsupcp.eem import history
from xsupcp.eem.components import Spectra
from xsupcp.eem.text import read_text, refuse

FIELDS = (
    *("name", "creator", "email", "doi", "reference", "unit", "toolbox", "date", "fluorometer"),
    *("nSample", "constraints", "validation", "methods", "preprocess", "sources", "ecozones"),
    "description",
)
_TITLE = ("#", "# Fluorescence Model", "#")
_COLUMNS = ("#", "# Excitation/Emission (Ex, Em), wavelength (nm), component[n] (intensity)", "#")
_AXES = {"Ex": "excitation", "Em": "emission"}


@dataclass(frozen=True, eq=False, repr=False)
class Published:
    """The spectra of a published model. ``xsupcp.congruence`` interpolates them to another's grid.

    Attributes
    ----------
    loadings : dict of xarray.DataArray
        For ``emission`` and ``excitation``, along that and ``component``.
    fields : dict of str
        Those of the file's header that are filled in.
    """

    loadings: dict[str, xr.DataArray]
    fields: dict[str, str]
    is_continuous: ClassVar[bool] = True

    def __repr__(self) -> str:
        rank = self.loadings["emission"].sizes["component"]
        return f"<Published {self.fields.get('name', 'model')!r}: rank {rank}>"


def to_openfluor(
    model: Any, path: str | os.PathLike[str], *, overwrite: bool = False, **fields: Any
) -> None:
    """Write a model's spectra for OpenFluor, each scaled to a maximum of 1.

    An `InputWarning` names components that lie on scatter, or says if the axes look swapped.

    Parameters
    ----------
    model : SupCPModel, CPModel or Published
    path : path
    overwrite : bool
        Replace a file that is there.
    **fields
        Of the header: ``name``, ``creator``, ``email``, ``doi``, ``reference``, ``unit``,
        ``toolbox``, ``date``, ``fluorometer``, ``nSample``, ``constraints``, ``validation``,
        ``methods``, ``preprocess``, ``sources``, ``ecozones`` and ``description``. Those that the
        model knows are filled in.
    """
    if unknown := [name for name in fields if name not in FIELDS]:
        raise TypeError(f"OpenFluor has no field {listing(unknown)}. It has {', '.join(FIELDS)}.")
    spectra, path = Spectra.of(model), Path(path).expanduser()
    header = {"name": path.stem} | _known_fields(model) | fields
    # A tab or a line break within a value would start another field.
    lines = [f"{name}\t{' '.join(str(header.get(name) or '').split())}" for name in FIELDS]
    lines = [*_TITLE, *lines, *_COLUMNS]
    for mark, axis in _AXES.items():
        loading = spectra.loadings[axis].dropna(axis)
        for wavelength, row in zip(loading[axis].values, loading.values + 0.0, strict=True):
            lines.append("\t".join([mark, f"{wavelength:.7g}", *(f"{value:.8f}" for value in row)]))
    if path.exists() and not overwrite:
        raise FileExistsError(f"{str(path)!r} exists. Pass overwrite=True to replace it.")
    path.write_bytes("\n".join([*lines, ""]).encode("utf-8", "replace"))


def read_openfluor(path: str | os.PathLike[str]) -> Published:
    """Read a model that OpenFluor gave, or that was written for it.

    Parameters
    ----------
    path : path

    Returns
    -------
    Published

    Examples
    --------
    >>> xsupcp.congruence(model, xsupcp.eem.read_openfluor("published.txt")).min("mode")
    """
    path, fields = Path(path).expanduser(), {}
    rows: dict[str, list[list[float]]] = {axis: [] for axis in _AXES.values()}
    for number, line in enumerate(read_text(path).splitlines(), 1):
        key, *rest = line.split() or ["#"]
        if axis := _AXES.get(key.capitalize()):
            try:
                rows[axis].append([float(cell.replace(",", ".")) for cell in rest])
            except ValueError:
                raise refuse(path, f"line {number} has text where numbers should be.") from None
        elif rest and not key.startswith("#"):
            fields[key] = " ".join(rest)
    widths = {len(row) for each in rows.values() for row in each}
    if min(map(len, rows.values())) < 2 or len(widths) > 1 or widths < {0, 1}:
        raise refuse(path, "it needs rows of Ex and Em, each with a wavelength and every loading.")
    loadings = {}
    for axis in ("emission", "excitation"):
        table = np.array(sorted(rows[axis]))
        if np.isinf(table).any() or not (np.diff(table[:, 0], prepend=0) > 0).all():
            raise refuse(path, f"its {axis} has repeated wavelengths, or impossible numbers.")
        coords = {axis: (axis, table[:, 0], {"units": "nm"}), "component": range(1, table.shape[1])}
        loadings[axis] = xr.DataArray(table[:, 1:], coords, (axis, "component"), "loadings")
    return Published(loadings, fields)


def _known_fields(model: Any) -> dict[str, Any]:
    if isinstance(model, Published):
        return dict(model.fields)
    fields = {"toolbox": "xsupcp", "date": date.today().isoformat()}
    if not hasattr(model, "scores"):
        return fields
    attrs, scores = model.mean.attrs, model.scores
    options = getattr(model, "_model", model).options
    kinds = sorted(PENALTIES, key=lambda kind: PENALTIES[kind].has_strength)  # hard ones first
    used = [f"{kind}: {', '.join(map(str, options[kind]))}" for kind in kinds if options.get(kind)]
    return fields | {
        "unit": history.units(scores, attrs).get("units"),
        "nSample": scores.size // model.rank,
        "constraints": "; ".join(used),
        "preprocess": attrs.get(history.ATTRIBUTE),
    }
