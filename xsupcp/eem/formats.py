"""Find the EEMs or spectra in each instrument's table. Most have a header above a matrix."""

import re
from collections import Counter
from typing import Literal, NamedTuple

import numpy as np

from xsupcp.alerts import InputWarning, warn
from xsupcp.core.results import Array
from xsupcp.eem.text import Row, TextTable, refuse
from xsupcp.eem.wavelengths import (
    Spectrum,
    is_same,
    looks_swapped,
    merged,
    signal_is_swapped,
    stacked,
)

Axis = Literal["emission", "excitation"]

# Patterns in the text above the numbers that identify an instrument. Each of these puts emission
# down the rows, unless the header's first cell says otherwise.
INSTRUMENTS = {
    "Jasco": r"\bJASCO\b",
    "Hitachi": r"\bF-[2-7]\d00|\.FD3\b|\bData Points\b|データリスト",
    "Edinburgh": r"Fixed/Offset",
    "Horiba Aqualog": r"Sample - Blank|Normalized by",
    "Horiba FluoroMax": r"^F1 \d",
}
# What a saturated detector reports. It counts as saturation only if no value in the file is larger.
HITACHI_TOP = 9999.9
CARY_TOP = 1000.0

_SCAN = re.compile(r"(.*)_(EX|EM|SYN)_(\d+(?:[.,]\d+)?)", re.IGNORECASE)
_WAVELENGTH = re.compile(
    r"(?:e[xm]|x)?[ _.=]*(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?) ?(?:nm)?", re.IGNORECASE
)
_AXES = re.compile(r"(?i)(?<![a-z])(?:(em(?:ission)?|蛍光)|(ex(?:citation)?|励起))(?![a-z])")
_ABSORBANCE = re.compile(r"(?i)abs(?:orbance)?|od|-log\(t\)")
_PERCENT_T = r"% ?t|t ?[(\[]?%[)\]]?|percent t|%? ?transmi(?:ttance|ssion)(?:\W*| ?[(\[].*)"
# As a column's name, or as a setting above the table.
_TRANSMITTANCE = re.compile(rf"(?i){_PERCENT_T}")
_SET_TO_TRANSMITTANCE = re.compile(
    rf"(?im)^(?:y.?(?:units?|axis)|ordinate|.*mode)\W+(?:{_PERCENT_T})$"
)
_BASELINE = re.compile(r"(?i)baseline(?: ?\d+ ?% ?t)?[ _]?\d*")
_SYNCHRONOUS = "it holds synchronous scans, whose columns are offsets. That is no EEM."


class Matrix(NamedTuple):
    """One EEM, with ascending wavelengths."""

    emission: Array
    excitation: Array
    values: Array
    is_blank_subtracted: bool = False

    def has_grid_of(self, other: "Matrix") -> bool:
        return is_same(self.emission, other.emission) and is_same(self.excitation, other.excitation)


Matrices = dict[str, Matrix]  # by their names within a file, or "" for its only one


def matrices(table: TextTable, rows: Axis | None) -> Matrices:
    """The EEMs of a file. `rows` overrules what it says of its axes."""
    for index, row in enumerate(table.rows[:50]):
        scans = [scan for k in row.text if (scan := _SCAN.fullmatch(row.cells[k].strip()))]
        if len(scans) > 1:
            return _cary(table, index + 1, scans, rows)

    above, block, first = table.block()
    if max(row.width for row in block) - first < 3 and not any(row.n_numbers > 1 for row in above):
        raise refuse(table.path, "it has only two columns. For a spectrum, use read_spectra.")
    words = _words(above)
    if listed := _from_list(table, block, first):
        down, across, values = listed
        # The line that names the columns says which is which. An instrument's habit does not.
        named = next(filter(None, map(_named_axis, above[::-1])), None)
        axis = rows or _likely_axis(table, named, down, across, values)
        return {"": _oriented(down, across, values, axis, words)}
    header, columns = _header(table, above, block, first)
    numbers = table.numbers([row for row in block if row is not header], first, 1 + len(columns))
    if len(numbers) < 2:
        raise refuse(table.path, "it has fewer than two rows of numbers.")
    down = table.wavelengths(numbers[:, 0], "first column")
    across, values = table.wavelengths(columns, "header"), numbers[:, 1:]

    instrument = next((k for k, mark in INSTRUMENTS.items() if re.search(mark, words, re.M)), "")
    if re.search(r"(?im)^(?:type|scan mode|measurement type)\W.*synchronous", words):
        raise refuse(table.path, _SYNCHRONOUS)
    if instrument == "Edinburgh" and re.search(r"(?m)^Type Excitation", words):
        rows = rows or "excitation"
    if instrument == "Jasco":
        values[values == 0] = np.nan
    # Anyone may write "Wavelength" in the corner. Aqualog also scans from the longest excitation.
    has_word = bool(re.search(r"(?m)^Wavelength \d", words))
    named = _named_axis(header)
    if not (rows or named) and (instrument or (has_word and across[0] > across[-1])):
        rows = "emission"
    rows = rows or _likely_axis(table, named, down, across, values, has_word)
    return {"": _oriented(down, across, _mask_saturated(values, HITACHI_TOP), rows, words)}


def spectra(table: TextTable, column: str | int | None) -> dict[str, Spectrum]:
    """The spectra of a file by name, which is "" for its only one. Their wavelengths ascend."""
    above, block, first = table.block()
    width = max(row.width for row in block) - first
    numbers = table.numbers(block, first, width)
    # A header may lack a cell for row numbers. Between spaces, a name of two words would shift all.
    whole = (first + width, width)
    rows = [row for row in above[-3:] if not table.is_spaced or len(row.cells) in whole]
    cells = [row.cells if len(row.cells) == width else row.cells[first:] for row in rows]
    heads = [[cell.strip() for cell in [*each, *[""] * width][:width]] for each in cells]

    def says(pattern: re.Pattern, k: int) -> bool:
        return any(pattern.fullmatch(head[k]) for head in heads)

    def spectrum(wavelengths: int, values: int) -> Spectrum:
        x, y = numbers[~np.isnan(numbers[:, wavelengths])][:, [wavelengths, values]].T
        x = table.wavelengths(x, "column of wavelengths")
        if says(_TRANSMITTANCE, values) or (
            _SET_TO_TRANSMITTANCE.search(_words(above)) and not says(_ABSORBANCE, values)
        ):
            # It is in percent or a fraction, whatever its name says. No light is no measurement.
            full = 100 if np.nanmax(y, initial=0) > 2 else 1
            y = -np.log10(np.where(y > 0, y / full, np.nan))
        return np.sort(x), y[np.argsort(x)]

    if column is not None:
        named = [k for k in range(1, width) if k == column or any(h[k] == column for h in heads)]
        if len(named) != 1:
            raise refuse(table.path, f"column={column!r} names {len(named)} of its columns.")
        return {"": spectrum(0, named[0])}
    marked = [k for k in range(1, width) if says(_ABSORBANCE, k)]
    if width == 2 or len(marked) == 1:
        return {"": spectrum(0, marked[0] if marked else 1)}
    tops = [*rows, block[0]]
    if _from_list(table, block, first) or any(
        could_be_excitation(row.numbers[: row.width][1 - width :]) for row in tops
    ):
        raise refuse(table.path, "its columns are wavelengths too. For an EEM, use read.")
    # The columns of each spectrum's wavelengths, its values and its name.
    found = [(0, k, k) for k in range(1, width)]
    if any(all("wavelength" in cell.lower() for cell in head[::2]) for head in heads):
        found = [(k - 1, k, k - 1) for k in range(1, width, 2)]
    # The instrument has taken its baseline off the samples already.
    found = [(x, y, k) for x, y, k in found if not says(_BASELINE, k)] or found
    if len(found) == 1:
        return {"": spectrum(*found[0][:2])}
    for head in heads:
        names = [head[k] for _, _, k in found]
        if any(map(_SCAN.fullmatch, names)):
            raise refuse(table.path, "its columns are scans of fluorescence. For an EEM, use read.")
        if all(names) and len(set(names)) == len(names):
            return {head[k]: spectrum(x, y) for x, y, k in found}
    raise refuse(
        table.path, f"its {width} columns have no distinct names. Pass column= to pick one."
    )


def could_be_excitation(numbers: Array) -> bool:
    """Whether columns' numbers are wavelengths. Those of samples go by ones, or lie elsewhere."""
    steps = np.diff(numbers)
    if not (steps.size and ((steps > 0).all() or (steps < 0).all())):
        return False
    is_counted = np.abs(steps).min() == 1 and len(numbers) < 100
    return bool(numbers.min() >= 180 and numbers.max() <= 1000 and not is_counted)


def _words(rows: list[Row]) -> str:
    return "\n".join(" ".join(" ".join(row.cells).split()) for row in rows)


def _from_list(table: TextTable, block: list[Row], first: int) -> tuple[Array, Array, Array] | None:
    """The matrix, if each row has two wavelengths that recur, and a value."""
    if max(row.width for row in block) - first != 3:
        return None
    numbers = table.numbers(block, first, 3)
    (down, i), (across, j) = (np.unique(numbers[:, k], return_inverse=True) for k in range(2))
    sizes = len(down), len(across)
    if min(sizes) < 2 or max(sizes) > len(block) / 1.5 or np.prod(sizes) > 4 * len(block):
        return None
    if len(set(zip(i, j, strict=True))) < len(block):
        raise refuse(table.path, "it lists a pair of wavelengths twice. Keep one EEM in a file.")
    values = np.full(sizes, np.nan)
    values[i, j] = numbers[:, 2]
    down = table.wavelengths(down, "first column")
    return down, table.wavelengths(across, "second column"), values


def _header(table: TextTable, above: list[Row], block: list[Row], first: int) -> tuple[Row, Array]:
    """The row that holds the columns' wavelengths, and those wavelengths."""
    width = max(row.width for row in block) - first - 1
    offsets = [row for row in above if row.cells[0].strip() == "Fixed/Offset"]
    for row in offsets or [*above[:-6:-1], block[0]]:
        cells = [cell.strip() for cell in row.cells]
        while cells and not cells[-1]:
            cells.pop()
        # The first cell may be absent, or several words if spaces separate the cells.
        is_shifted = table.is_spaced or len(cells) == first + width
        cells = cells[-width:] if is_shifted and not offsets else cells[first + 1 :]
        found = [_WAVELENGTH.fullmatch(cell) for cell in cells]
        if len(found) >= max(width, 2) and all(found):
            columns = np.array([float(each[1].replace(",", ".")) for each in found if each])
            steps = np.diff(columns)
            if row is not block[0] or (
                columns.min() >= 100 and abs(np.sign(steps).sum()) == len(steps)
            ):
                return row, columns
    raise refuse(
        table.path,
        f"no row above line {block[0].line} has a wavelength for each of its {width} columns. For "
        "absorbance, use read_spectra.",
    )


def _named_axis(header: Row) -> Axis | None:
    """The rows' axis, from a corner such as "EM Wavelength/EX Wavelength"."""
    corner = " ".join(header.cells[k] for k in header.text)
    named = [bool(found[1]) for found in _AXES.finditer(corner)]
    if len(named) > 2 and len(set(named[-2:])) == 1:  # Each column says what it is.
        return "excitation" if named[-1] else "emission"
    return None if len(set(named)) < 2 else "emission" if named[0] else "excitation"


def _likely_axis(
    table: TextTable,
    named: Axis | None,
    down: Array,
    across: Array,
    values: Array,
    has_word: bool = False,
) -> Axis:
    """The rows' axis: as it is named, unless both the signal and the ranges say otherwise."""
    is_swapped = looks_swapped(down, across, values)
    likely: Axis = "excitation" if is_swapped else "emission"
    if named:
        views = {signal_is_swapped(down, across, values), looks_swapped(down, across, None)}
        if views != {named == "emission"}:
            return named
        doubt = f"Its header suggests {named}, but its signal and its wavelengths do not"
    elif is_swapped is not None:
        return likely
    elif has_word:
        doubt = "Only the word in its corner suggests that"
    else:
        raise refuse(
            table.path,
            'nothing in it shows which axis is which. Pass rows="emission" or rows="excitation".',
        )
    warn(
        f"The rows of {str(table.path)!r} are read as {likely}. {doubt}. Pass rows=.", InputWarning
    )
    return likely


def _cary(table: TextTable, top: int, scans: list[re.Match], rows: Axis | None) -> Matrices:
    """A Cary Eclipse file: a column of values for each scan, usually after its wavelengths."""
    kinds = {scan[2].upper() for scan in scans}
    if "SYN" in kinds:
        raise refuse(table.path, _SYNCHRONOUS)
    if len(kinds) > 1:
        raise refuse(table.path, "it mixes emission and excitation scans. Export one kind.")
    # The table is followed by a log, whose lines have text and few numbers.
    below = table.rows[top:]
    filled = [k for k, row in enumerate(below) if row.n_numbers > (len(scans) if row.text else 1)]
    block = below[filled[0] : filled[-1] + 1] if filled else []
    width = max((row.width for row in block), default=0)
    if is_matrix := width == len(scans) + 1:  # the scans share one column of wavelengths
        block = [row for row in block if not np.isnan(row.numbers[0]) and row.numbers[0] > 1]
    if len(block) < 2:
        raise refuse(table.path, "it has fewer than two rows of numbers.")
    numbers = table.numbers(block, 0, len(scans) + (1 if is_matrix else len(scans)))

    by_sample: dict[str, dict[float, Spectrum]] = {}
    repeats: Counter[tuple[str, float]] = Counter()
    for k, scan in enumerate(scans):
        x, y = numbers[:, [0, k + 1] if is_matrix else [2 * k, 2 * k + 1]].T
        name, fixed, has_x = scan[1], float(scan[3].replace(",", ".")), ~np.isnan(x)
        if not has_x.any() or not np.isnan(y[~has_x]).all():
            raise refuse(table.path, f"its scan {scan[0]!r} lacks wavelengths.")
        repeats[name, fixed] += 1
        if repeats[name, fixed] > 1:
            name += f"_{repeats[name, fixed]}"
        x = table.wavelengths(x[has_x], f"scan {scan[0]!r}")
        by_sample.setdefault(name, {})[fixed] = x, y[has_x]

    found, axis = {}, rows or ("emission" if kinds == {"EX"} else "excitation")
    for name, each in by_sample.items():
        across = table.wavelengths(np.array(sorted(each)), "header")
        down = merged([x for x, _ in each.values()])
        if len(down) > 3 * len(numbers) or len(across) < 2:
            raise refuse(table.path, f"the scans of {name!r} do not make up a grid.")
        values = stacked([each[fixed] for fixed in sorted(each)], down).T
        matrix = _oriented(down, across, _mask_saturated(values, CARY_TOP), axis)
        found[name if len(by_sample) > 1 else ""] = matrix
    return found


def _mask_saturated(values: Array, top: float) -> Array:
    largest = np.nanmax(np.abs(values), initial=0)
    is_saturated = np.isclose(largest, top, rtol=1e-6) & np.isclose(np.abs(values), top, rtol=1e-6)
    return np.where(is_saturated, np.nan, values)


def _oriented(down: Array, across: Array, values: Array, rows: Axis, words: str = "") -> Matrix:
    """The EEM of a table. The `words` above it may say that its blank is subtracted."""
    if rows == "excitation":
        down, across, values = across, down, values.T
    values = values[np.ix_(np.argsort(down), np.argsort(across))]
    return Matrix(np.sort(down), np.sort(across), values, "Sample - Blank" in words)
