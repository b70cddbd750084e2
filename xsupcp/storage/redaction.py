"""Keeping the secrets of a URL and of `storage_options` out of messages."""

import re
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import quote, unquote

_HIDDEN = "***"
# A password may hold any character, and a token may stand in the place of the user.
_USER = re.compile(r"(:[/\\]+)([^/:]*:(?!/).*|[^/]*)@", re.S)
_QUERY = re.compile(r"([?#])(.+)", re.S)
_QUERY_IN_TEXT = re.compile(r"""(://[^\s?]*\?)[^\s'"]+""")


def shown(url: str) -> str:
    """`url` without its user, password and query."""
    user, query = _USER.search(url), _QUERY.search(url)
    if user and query and query.start() < user.end():  # "?" in a password, or "@" in a query
        return url[: min(user.start(2), query.start(2))] + _HIDDEN
    return _QUERY.sub(rf"\1{_HIDDEN}", _USER.sub(rf"\1{_HIDDEN}@", url))


def scrubbed(message: str, url: str, options: Mapping[str, Any]) -> str:
    """Another library's message, without any text of `options` or any hidden part of `url`."""
    secrets = {*_hidden_parts(url), *_texts(options)}
    forms = {
        form
        for each in secrets
        for form in (each, quote(each, safe=""), unquote(each), repr(each)[1:-1])
    }
    for form in sorted(forms - {""}, key=len, reverse=True):
        # A short value would match within ordinary words.
        pattern = re.escape(form) if len(form) > 3 else rf"(?<!\w){re.escape(form)}(?!\w)"
        message = re.sub(pattern, _HIDDEN, message)
    # A redirect leads to a signed URL that we were never given.
    return _QUERY_IN_TEXT.sub(rf"\1{_HIDDEN}", message)


def _hidden_parts(url: str) -> Iterator[str]:
    if user := _USER.search(url):
        yield from re.split("[:/?#@]", user[2])  # A library may cut it at any of these.
    if query := _QUERY.search(url):
        yield from (each.split("=", 1)[-1] for each in query[2].split("&"))


def _texts(value: Any) -> Iterator[str]:
    """All text in `value`. Filesystems name their secrets differently, so any may be one."""
    if isinstance(value, bytes):
        yield from (value.decode(errors="replace"), repr(value)[2:-1])
    elif isinstance(value, str):
        yield value
        yield from _hidden_parts(value)
        yield from value.split()[-1:]  # the token of "Bearer ..."
    elif isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(each)
