"""Recognise dates that are held as text, and say how to convert them."""

import re
from datetime import datetime

from xsupcp.alerts import listing

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_YEAR = r"(1[6-9]|2[01])\d\d"
_DATE = re.compile(
    rf"""({_YEAR}[-/.]\d\d?[-/.]\d\d? | {_YEAR}[-/](0[1-9]|1[0-2]) | {_YEAR}[01]\d[0-3]\d
    | [0-3]?\d[-/.][0-3]?\d[-/.]{_YEAR} | [0-3]?\d/[0-3]?\d/\d\d | [0-3]\d[-.][0-3]\d[-.]\d\d
    | [01]?\d/{_YEAR} | (\d\d?[-/\ ]?)?{_MONTH}[-/\ ]?({_YEAR}|\d\d) | {_MONTH}\ \d\d?,?\ {_YEAR})
    ([T\ ]\d\d?:\d\d.*)?""",
    re.IGNORECASE | re.VERBOSE,
)
# The strptime formats to try. The first that fits is suggested, so day-first precedes month-first.
_DAY_FORMATS = (
    *(mark.join(order) for mark in "-/." for order in (("%Y", "%m", "%d"), ("%Y", "%m"))),
    *(
        mark.join([*order, year])
        for year in ("%Y", "%y")
        for mark in ("-", "/", ".", " ", "")
        for order in (("%d", "%m"), ("%m", "%d"), ("%d", "%b"), ("%d", "%B"), ("%b",), ("%B",))
        if mark or "%m" not in order
    ),
    *("%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%B %d %Y", "%m/%Y", "%Y%m%d"),
)
_HOURS = ("%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I:%M %p", "%I:%M:%S %p")
_TIME_FORMATS = [mark + hours + zone for mark in " T" for hours in _HOURS for zone in ("", "%z")]
_N_TRIED = 1_000  # bounds the values that each format is tried on


def text_dates_hint(name: str, levels: list[str]) -> str | None:
    """Advice on converting a column whose distinct values are mostly dates, or else None."""
    dates = [level for level in levels if _DATE.fullmatch(level.strip())]
    if 2 * len(dates) <= len(levels):
        return None
    tried = dates[:: -(-len(dates) // _N_TRIED)]
    formats = _formats([date.strip() for date in tried])
    if not formats and all(date.strip().isdecimal() for date in tried):
        return None
    form = formats[0] if formats else "mixed"
    padded = any(date != date.strip() for date in dates)
    values = "pd.Series(values).str.strip()" if padded else "values"
    zone = ", utc=True" if form.endswith(("%z", "mixed")) else ""  # offsets may differ
    message = (
        f"The covariate {name!r} seems to hold dates as text, such as {listing(dates[:2])}. "
        f"For a trend in time, convert it: pd.to_datetime({values}, format={form!r}{zone})."
    )
    if swapped := [other for other in formats[1:] if other.startswith("%m")]:
        message += f" If the month comes first, use format={swapped[0]!r}."
    elif not formats:
        message += " They have no one format, so check the result, and dayfirst=."
    if others := [level for level in levels if not _DATE.fullmatch(level.strip())]:
        message += f" First correct {listing(others)}."
    return f"{message} For an effect of each date, use pd.Categorical, or C() in a formula."


def _formats(dates: list[str]) -> list[str]:
    """The formats that fit every date. Day and time are tried apart, as pairs would be too many."""
    parts = [re.split(r"(?=[T ]\d\d?:)", date, maxsplit=1) for date in dates]
    days = [form for form in _DAY_FORMATS if _fits(form, [part[0] for part in parts])]
    hours = ["".join(part[1:]) for part in parts]
    times = [form for form in _TIME_FORMATS if _fits(form, hours)] if any(hours) else [""]
    return [day + time for time in times[:1] for day in days]


def _fits(form: str, texts: list[str]) -> bool:
    try:
        for text in texts:
            datetime.strptime(text, form)
    except ValueError:
        return False
    return True
