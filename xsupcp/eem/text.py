"""Read a text file's table of numbers, in any encoding, separator and decimal mark."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from xsupcp.core.results import Array

# A thousand by a thousand wavelengths, with sixteen digits each, take a quarter of this.
MOST_BYTES = 64 << 20
MOST_CELLS = 8_000_000  # bounds the memory, since each cell becomes a Python string
SHORTEST = 100  # nm: below what any fluorometer or spectrophotometer can use
LONGEST = 3500  # nm: above it

_NO_VALUE = {"", "na", "nan", "n/a", "#n/a", "-", "--", "---", "over", "ovrflw"}
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


class FormatError(ValueError):
    """A file is not what it was read as, or can be read in two ways. The message names it."""

    cause = ""  # the message without the file


def refuse(path: Path, cause: str) -> FormatError:
    error = FormatError(f"Cannot read {str(path)!r}: {cause}")
    error.cause = cause
    return error


class Row(NamedTuple):
    """A line that is not empty."""

    line: int
    cells: list[str]
    numbers: Array  # NaN for blanks and text
    text: list[int]  # the cells that are neither numbers nor blanks

    @property
    def n_numbers(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.numbers)))

    @property
    def width(self) -> int:
        """The number of cells up to the last number."""
        return int(np.flatnonzero(~np.isnan(self.numbers)).max(initial=-1)) + 1


@dataclass(frozen=True)
class TextTable:
    """The rows of a file."""

    path: Path
    rows: list[Row]
    is_spaced: bool  # whether spaces separate the cells, so that a blank cell cannot be seen

    def block(self) -> tuple[list[Row], list[Row], int]:
        """The rows above the numbers, those of the numbers, and their first column."""
        filled = (row for row in self.rows if row.n_numbers > 1)
        starts = Counter(int(np.argmax(~np.isnan(row.numbers))) for row in filled)
        if not starts:
            raise refuse(self.path, "it holds no table of numbers.")
        first = starts.most_common(1)[0][0]

        # Whether each row has a number in that column. The table is the fullest run of such rows.
        is_data = [not np.isnan(row.numbers[first : first + 1]).all() for row in self.rows]
        groups = groupby(range(len(self.rows)), key=lambda index: is_data[index])
        runs = [list(run) for are_data, run in groups if are_data]
        run = max(runs, key=lambda run: sum(self.rows[index].n_numbers for index in run))
        start, stop = next(i for i in run if self.rows[i].n_numbers > 1), run[-1] + 1
        # Refuse a row of numbers outside that run, which would otherwise be dropped silently.
        least = max(np.median([row.n_numbers for row in self.rows[start:stop]]) / 2, 2)
        for index, row in enumerate(self.rows):
            if row.n_numbers >= least and (index >= stop or (index < start and is_data[index])):
                gap = self.rows[stop if index >= stop else start - 1]
                raise refuse(
                    self.path,
                    f"line {gap.line} breaks its table of numbers, or it holds several tables. "
                    "Keep one table, with a wavelength at the start of each row.",
                )
        block = self.rows[start:stop]
        return self.rows[:start], block, first + _are_numbered(block, first)

    def has_wavelengths(self) -> bool:
        """Whether several rows have a wavelength and values, unlike a log or a list of sites."""
        starts = (row.numbers[:2] for row in self.rows if row.n_numbers > 1 and not row.text)
        return sum(bool(_are_wavelengths(start).any()) for start in starts) > 2

    def numbers(self, rows: list[Row], first: int, width: int) -> Array:
        """`width` columns from `first`, which every row must have, with none beyond them."""
        for row in rows:
            if text := [k for k in row.text if first <= k < first + width]:
                found = row.cells[text[0]][:40]
                raise refuse(self.path, f"line {row.line} has {found!r} where a number should be.")
            if len(row.cells) < first + width or not np.isnan(row.numbers[first + width :]).all():
                raise refuse(
                    self.path,
                    f"line {row.line} has {row.width - first} cells, where {width} are expected. "
                    "It may be cut short, or use commas both between and within numbers.",
                )
        return np.array([row.numbers[first : first + width] for row in rows])

    def wavelengths(self, values: Array, where: str) -> Array:
        """Check that the values could be a scan's wavelengths, and round off float32's noise."""
        steps = np.diff(values)
        if not _are_wavelengths(values).all():
            raise refuse(
                self.path, f"its {where} is not of wavelengths from {SHORTEST} to {LONGEST} nm."
            )
        if not ((steps > 0.002).all() or (steps < -0.002).all()):
            raise refuse(self.path, f"the wavelengths of its {where} repeat or are out of order.")
        return np.round(values, 3)


def read_text(path: Path) -> str:
    """The text of a file, in the encoding that it has."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    if (size := path.stat().st_size) > MOST_BYTES:
        raise refuse(path, f"it has {size >> 20:,} MiB, and the limit is {MOST_BYTES >> 20} MiB.")
    raw = path.read_bytes()
    # A wrong guess among UTF-8, cp932 and Latin-1 garbles only words, never digits or separators.
    encodings = [name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)][:1]
    if not encodings and b"\0" in raw:
        encodings = ["utf-16-be" if raw[::2].count(0) > raw[1::2].count(0) else "utf-16-le"]
    for encoding in encodings or ("utf-8", "cp932", "latin-1"):
        with suppress(UnicodeDecodeError):
            text = raw.decode(encoding).rstrip("\x1a")
            if not re.search(r"[\x00-\x08\x0e-\x1f]", text):
                return unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    raise refuse(path, "it is not text. Export it from the instrument's software as CSV or text.")


def read_table(path: Path, decimal: str | None) -> TextTable:
    """The rows of a file. `decimal` is needed only where "1,234" could be either."""
    lines = [(k, line) for k, line in enumerate(re.split(r"\r\n?|\n", read_text(path)), 1) if line]
    numeric = [line for _, line in lines[:2000] if _is_numeric(line[:400])]
    separator = _separator(sorted(numeric, key=len)[-40:])
    count = sum(line.count(separator) + 1 if separator else len(line) // 2 for _, line in lines)
    if count > MOST_CELLS or len(lines) > MOST_CELLS // 40:
        raise refuse(path, f"it is too large: the limit is {MOST_CELLS:,} cells.")
    if decimal is None and separator != "," and _may_be_thousands(numeric):
        raise refuse(path, 'its commas may mark decimals or thousands. Pass decimal="," or ".".')
    rows = []
    for number, line in lines:
        try:
            cells = next(csv.reader([line], delimiter=separator)) if separator else _words(line)
        except csv.Error:
            raise refuse(path, f"line {number} has a cell that is far too long.") from None
        if (row := _row(number, cells, "" if decimal == "." else ".")).text or row.n_numbers:
            rows.append(row)
    return TextTable(path, rows, not separator)


def _are_wavelengths(values: Array) -> Array:
    return (values >= SHORTEST) & (values <= LONGEST)


def _are_numbered(rows: list[Row], first: int) -> bool:
    """Whether a column of row numbers, as R and pandas write them, precedes the wavelengths."""
    if any(row.width < first + 2 for row in rows) or max(row.width for row in rows) < first + 3:
        return False
    counts, beside = np.array([row.numbers[first : first + 2] for row in rows]).T
    is_count = (counts % 1 == 0).all() and counts.min() < SHORTEST
    is_scan = len(set(np.sign(np.diff(beside)))) == 1 or 2 * len(set(beside)) <= len(beside)
    return bool(is_count and is_scan and _are_wavelengths(beside).all())


def _is_numeric(line: str) -> bool:
    return len(re.findall(r"\d", line)) > 1 + 2 * len(re.findall(r"[^\W\deE]", line))


def _separator(lines: list[str]) -> str:
    """The separator of most lines, or "" for spaces. Commas are last, as they may be decimals."""
    for separator, pattern in [("\t", "\t"), (";", ";"), ("|", r"\|"), ("", r'[\d"] +[-+."\d]')]:
        if 2 * sum(bool(re.search(pattern, line)) for line in lines) > len(lines):
            return separator
    return ","


def _may_be_thousands(lines: list[str]) -> bool:
    text = "\n".join(lines)
    return "," in text and not re.search(r"\.|,(?!\d{3}(?!\d))|\d{4},|(?<![\d,])0,", text)


def _words(line: str) -> list[str]:
    return [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line)]


def _row(line: int, cells: list[str], comma_to: str) -> Row:
    numbers, text = np.full(len(cells), np.nan), []
    for k, cell in enumerate(cells):
        try:
            numbers[k] = float(cell.replace(",", comma_to).replace("_", "x") or "nan")
        except ValueError:
            if cell.strip().lower() not in _NO_VALUE:
                text.append(k)
    if (infinite := np.flatnonzero(np.isinf(numbers))).size:
        numbers[infinite], text = np.nan, sorted([*text, *infinite.tolist()])
    return Row(line, cells, numbers, text)
