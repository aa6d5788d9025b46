"""The text of a URL: its credentials, its query, its escapes and its ``::`` marks."""

from __future__ import annotations

import glob
import os
import re
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit

# Matches "user:password@", but not "host:port/", and in an http URL also "token@".
_USER = re.compile(r"(?<=://)[^/@]*:(?!\d*/)[^?]*@|(?:(?<=http://)|(?<=https://))[^/]*@")
_QUERY = re.compile(r"^((?:.*?::)??https?://[^?]*)(\?.*)|^(.*?)(\?[^/?=]+=.*)", re.DOTALL)
_ESCAPE = "%[0-9a-fA-F]{2}"
WEB = ("http://", "https://")


def without_credentials(url: str) -> str:
    """The URL without its password and its query, which may hold a signature.

    >>> without_credentials("https://me:secret@host:8080/a.csv?signature=secret")
    'https://host:8080/a.csv'
    """
    return _USER.sub("", split_query(url)[0])


def split_query(url: str) -> tuple[str, str]:
    """The URL and its query. Except in http, a "?" without "name=" after it is part of a glob."""
    found = _QUERY.match(url)
    return (found[1] or found[3], found[2] or found[4]) if found else (url, "")


def array_marks(url: str) -> list[int]:
    """Where ``::`` may begin an array's name. In a web address's host or password it never does."""
    return [mark.start() for mark in re.compile("::").finditer(url, len(_origin(url)))]


def as_sent(url: str) -> tuple[str, bool]:
    """A web address with only what must be escaped, and whether the client can send it as it is.

    >>> as_sent("https://host/a b%2Fc.csv?sig=%3D")
    ('https://host/a%20b%2Fc.csv?sig=%3D', True)
    """
    if not (origin := _origin(url)).isascii():  # the client must encode the host
        return url, False
    unsafe = rf'[^!-~]|["<>]|(?!{_ESCAPE})%'
    return origin + re.sub(unsafe, lambda found: quote(found[0]), url[len(origin) :]), True


def local_path(url: str, path: str) -> Path:
    """The ``path`` of a file:// URL without its escapes, unless it exists only with them."""
    if urlsplit(url).netloc == "localhost":
        path = url.partition("localhost")[2]
    if escaped := re.match(rf".*{_ESCAPE}((?!::)[^/])*", path, re.DOTALL):
        names = unquote(escaped[0], errors="surrogateescape"), escaped[0]
        found = (name for name in names if os.path.lexists(name) or glob.glob(name))
        path = next(found, names[0]) + path[escaped.end() :]
    return Path(path)


def _origin(url: str) -> str:
    found = re.match("https?://[^/?]*", url)
    return found[0] if found else ""
