"""The one rule for names: a sample's name, between words for what a file holds and a time stamp."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

# The words that say what a file holds. Case does not matter.
ROLES = {
    "processed": r"pem|sample ?- ?blank|processed(?:[ _]?(?:graph|contour).*)?",
    "blank": r"bem|blanks?|blanc|blanco|blk|blnk",
    "absorbance": r"abs|absorbances?|absorption|uv(?:[ _-]?vis)?",
    "scan": r"sem|eems?|samples?|scans?|fluor?|fluorescence",
}
# Names for pure water. They mark a blank only on their own, since "lake water" is a sample.
WATER = r"mqw?|milli ?q|nano(?:pure)?|ultra ?pure|upw|diw?|pure|water|h2o"

_GAP = r"[\s_.-]"
_FILLER = r"waterfall|contour|plot|spectra|spectrum|graphs?|scan|eem|data|raw|3d"
_ROLE = "|".join(f"(?P<{role}>{words})" for role, words in ROLES.items())
_ENDING = re.compile(rf"(?i)(?:(?:{_FILLER}){_GAP}*)*(?:{_ROLE})(?:{_GAP}*(?:{_FILLER}))*$")
# In front, "sample 3" and "scan 3" are names.
_PREFIX = re.compile(rf"(?i)(?!sample|scan|[sbp]em)(?:{_ROLE})(?:{_GAP}+|(?=\d))(?=.)")
_BY_AQUALOG = re.compile(r"(?:SEM|BEM|PEM|ABS)$|(?i:plot|graph|contour)")

_MONTH, _DAY = r"(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])"
_DATE = (
    rf"(?:19|20)\d\d[-_.]?{_MONTH}[-_.]?{_DAY}|{_DAY}[-_.]?{_DAY}[-_.]?20\d\d"
    rf"|^\d\d[-_.]?{_MONTH}[-_.]?{_DAY}"
    rf"|{_DAY}[-_ ]?(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[-_ ]?(?:20)?\d\d"
)
_TIME = r"(?:[01]\d|2[0-3])[-_.:h]?[0-5]\d(?:[-_.:m]?[0-5]\ds?)?"
# A date with any time, a time alone in front, or the count that Aqualog puts after a name.
_STAMP = re.compile(
    rf"(?i)(?<![a-z\d])(?:(?P<date>{_DATE})(?:(?:T|{_GAP}*){_TIME}Z?)?|^(?=\d\d[-.:h]){_TIME})(?!\d)"
    r"|(?P<count>\(\d\d\))"
)


class Name(NamedTuple):
    """A label or a file's path, taken apart."""

    label: str  # with any folders
    stem: str
    ending: str
    role: str  # one of ROLES, or ""
    bare: str  # the stem without any words for a role
    title: str  # what to call a scan: without the words for a scan, so that "lake_UV" stays
    short: str  # that without a time stamp in front, or a count
    keys: tuple[str, ...]  # what it may be called elsewhere, from the most exact to the least
    dates: frozenset[str]
    place: frozenset[str]  # its folders and dates

    @property
    def is_from_aqualog(self) -> bool:
        return bool(_BY_AQUALOG.search(self.ending))

    @property
    def without_ending(self) -> str:
        return self.keys[bool(self.ending)]

    @property
    def words(self) -> frozenset[str]:
        """The words that could name a day or a batch. Short numbers could be replicates."""
        words = {key(word) for word in [self.bare, *re.split(rf"{_GAP}+", self.bare)]}
        common = rf"{_ROLE}|{WATER}|\d{{,3}}|.."
        return frozenset(word for word in words if not re.fullmatch(common, word))


def key(text: str) -> str:
    """The text without case and separators, except those that keep 1-1 apart from 11."""
    return re.sub(rf"(?<!\d){_GAP}|{_GAP}(?!\d)", "", re.sub(rf"{_GAP}+", "_", text.casefold()))


def parse(labels: Iterable[Any]) -> list[Name]:
    """Take labels apart. They go together, as only "lakesem" shows that "lakeabs" has an ending."""
    texts = [str(label) for label in labels]
    stems = {key(text.rpartition("/")[2]) for text in texts}
    starts = Counter(_ENDING.sub("", stem) for stem in stems)
    return [_parse(text, starts) for text in texts]


def are_blanks(names: Sequence[Name]) -> list[bool]:
    """Which EEMs are blanks. One that has a blank of its own is a sample, whatever its name."""
    owners = (name.without_ending for name in names if name.role == "blank" and name.ending)
    served = {key(_unstamped(owner)) for owner in owners}
    return [
        _says_blank(name) and (key(_unstamped(name.stem)) or name.stem) not in served
        for name in names
    ]


def cores(names: Sequence[Name]) -> list[str]:
    """Keys for a guess: without a number in front, or a first or last word that most names have.

    A key is "" where that would not tell the name from the others.
    """
    split = [re.split(rf"{_GAP}+", without_number(_unstamped(n.bare)).casefold()) for n in names]
    for end in (0, -1):
        counts = Counter(words[end] for words in split if words[1:] and words[end].isalpha())
        for words in split:
            if words[1:] and counts[words[end]] > max(len(names) / 2, 1):
                del words[end]
    counts = Counter(keys := [key("_".join(words)) for words in split])
    return [each if counts[each] == 1 else "" for each in keys]


def without_number(text: str) -> str:
    """The text without a number in front, which may count the scans or tell the time."""
    return re.sub(rf"^\d(?:\d|{_GAP})*{_GAP}(?=[^\W\d_])", "", text)


def _parse(label: str, starts: Counter[str]) -> Name:
    *folders, stem = label.split("/")
    # In "lake/eem.csv" and "lake/abs.csv", the folder names the sample.
    if folders and (found := _ENDING.match(stem)) and found.lastgroup != "blank":
        stem = f"{folders[-1]}_{stem}"
    bare, ending, role, forms = stem, "", "", [stem]
    # The words for the role may lie on either side of a stamp.
    stamps = list(_STAMP.finditer(stem))
    tail = stem[stamps[-1].start() :] if stamps and stamps[-1].end() == len(stem) else ""
    body = _trimmed(stem.removesuffix(tail))
    for start in range(1, len(body)):
        if (found := _ENDING.match(body, start)) and (
            _starts_word(body, start) or starts[key(body[:start])] > 1
        ):
            body, ending, role = _trimmed(body[:start]), found[0], found.lastgroup or ""
            forms.append(bare := _trimmed(f"{body}_{tail}") or stem)
            break
    title = bare if role in ("scan", "processed") else stem
    lead = stamps[0][0] if stamps and stamps[0].start() == 0 else ""
    if found := _PREFIX.match(rest := _trimmed(bare.removeprefix(lead))):
        role = role or found.lastgroup or ""
        forms.append(bare := _trimmed(f"{lead}_{rest[found.end() :]}"))
        if found.lastgroup == "scan" and not rest[found.end() :].isdigit():
            title = bare
    short = _trimmed(re.sub(r"\(\d\d\)$", "", title.removeprefix(lead))) or title
    keys = [*forms, *map(key, forms), *(key(_unstamped(form)) for form in forms)]
    dates = _dates(stem)
    place = dates.union(*({key(_without_role(each)), *_dates(each)} for each in folders))
    keys = list(filter(None, keys))
    return Name(label, stem, ending, role, bare, title, short, tuple(keys), dates, place - {""})


def _starts_word(text: str, at: int) -> bool:
    before, rest = text[at - 1], text[at:]
    is_capital = rest[0].isupper() and (before.islower() or rest[1].islower())
    return not before.isalpha() or is_capital or rest in ("SEM", "BEM", "PEM", "ABS")


def _says_blank(name: Name) -> bool:
    if name.role == "blank" or (name.ending and name.is_from_aqualog):
        return name.role == "blank"
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", _unstamped(name.stem))
    folders = name.label.split("/")[:-1]
    return bool(
        re.search(rf"(?i)(?:blanks?|(?<![a-z])(?:{ROLES['blank']}))(?![a-z])", words)
        or re.fullmatch(
            rf"(?i)(?:[\W\d]*(?:{WATER}))+[\W\d]*", _unstamped(name.bare).replace("_", " ")
        )
        or any(re.search(r"(?i)blanks?(?![a-z])", folder) for folder in folders)
    )


def _without_role(folder: str) -> str:
    return re.sub(rf"(?i)(?<![a-z])(?:{_ROLE})(?![a-z])", "", folder)


def _dates(text: str) -> frozenset[str]:
    dates = (found["date"] for found in _STAMP.finditer(text))
    return frozenset(re.sub(_GAP, "", date.casefold()) for date in dates if date)


def _unstamped(text: str) -> str:
    return _trimmed(_STAMP.sub("", text))


def _trimmed(text: str) -> str:
    return text.strip(" _.-")
