"""Where a file is: at a local `Path`, or at a `Remote` URL with the same methods for reading."""

from __future__ import annotations

import contextlib
import inspect
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import pyarrow as pa

from streamsketch.errors import InputError
from streamsketch.io.failures import RemoteError as RemoteError
from streamsketch.io.remote import Remote as Remote
from streamsketch.io.urls import (
    WEB,
    array_marks,
    as_sent,
    local_path,
    split_query,
    without_credentials,
)

Location: TypeAlias = Path | Remote
# A str, an os.PathLike or a UPath. The last is no os.PathLike, and its package is optional.
PathOrURL: TypeAlias = Any

_URL = re.compile(r"(\w+::)*[a-zA-Z][\w+.-]+://")
_LOCAL = {"file", "local"}
_LINK = {"fo", "target_protocol", "target_options"}  # the settings by which fsspec chains


def location(path: PathOrURL) -> Location:
    """What a user's path, URL or ``UPath`` stands for. `paths.locate` takes off a ``::name``."""
    if isinstance(path, Remote):
        return path
    is_upath = _is_upath(path) and path.protocol
    text = str(path) if is_upath else os.fspath(path)
    if not is_upath and not is_url(text):
        return Path(text)
    shown = without_credentials(text)
    if not is_upath and re.search(r"::[\w+.-]+://", split_query(text)[0]):
        raise InputError(f"{shown!r}: a chain of URLs is not read", "give one URL", "a UPath")
    try:
        import fsspec
    except ImportError:
        raise InputError(
            f"{shown!r}: a URL needs fsspec",
            'install the remote extra, as in pip install ".[remote]"',
        ) from None
    try:
        if is_upath:
            fs, key, text = _unchained(path)
        else:  # `url_to_fs` would take any "::" for a chain
            kind = fsspec.get_filesystem_class(text.partition("://")[0])
            fs, key = kind(**kind._get_kwargs_from_urls(text)), kind._strip_protocol(text)
            if text.startswith("memory://"):  # which drops the first slash of a name with "::"
                key = "/" + key.lstrip("/")
        if key.startswith(WEB):  # or else the client rewrites escapes, which voids a signature
            key, is_encoded = as_sent(key)
            fs = type(fs)(**fs.storage_options | {"encoded": is_encoded})
    except ImportError as error:  # which names the package to install
        raise InputError(f"{shown!r}: {error}") from None
    except Exception as error:  # whose text may repeat the URL
        cause = f"{shown!r}: fsspec cannot open it ({type(error).__name__})"
    else:
        remote = Remote.parsed(fs, key, text)
        return local_path(text, key) if remote.protocols & _LOCAL else remote
    raise InputError(cause, "check its scheme and settings")  # here, the URL is in no traceback


def _unchained(path: Any) -> tuple[Any, str, str]:
    """A ``UPath``'s file system, key and URL, without what it takes for links of a chain."""
    from fsspec.implementations.cached import CachingFileSystem

    fs, key, text = path.fs, path.path, str(path)
    while isinstance(fs, CachingFileSystem):  # whose copy may be older than the size it reports
        fs, text = fs.fs, text.partition("::")[2] or text
    options = dict(fs.storage_options)
    if "fo" in inspect.signature(type(fs).__init__).parameters:  # an archive, whose URL follows
        return fs, key, text.partition("::")[0]
    if "target_protocol" in options and (marks := array_marks(text)):  # a name, or part of one
        options = {name: options[name] for name in options.keys() - _LINK}
        return type(fs)(**options), key + text[marks[0] :], text
    return fs, key, text


def is_url(text: str) -> bool:
    return bool(_URL.match(text)) and not os.path.lexists(text)


def is_location(value: Any) -> bool:
    return isinstance(value, str | os.PathLike | Remote) or _is_upath(value)


def is_pipe(path: Location) -> bool:
    return isinstance(path, Path) and (path.is_fifo() or path.is_char_device())


def walk(folder: Location) -> Iterator[Location]:
    """Every file below a folder: its own files in order, and then those of each folder in it."""
    if isinstance(folder, Remote):
        children = sorted(folder.iterdir())
        yield from (child for child in children if not child.is_dir())
        for child in filter(Remote.is_dir, children):
            yield from walk(child)
        return
    for parent, folders, names in os.walk(folder):
        folders.sort()
        yield from (Path(parent, name) for name in sorted(names))


def arrow_file(path: Location) -> contextlib.AbstractContextManager[Any]:
    """A file for Arrow's readers. Of a remote one, only the very bytes they ask for are fetched."""
    if isinstance(path, Remote):
        return path.ranges(read_ahead=False)
    return contextlib.closing(pa.OSFile(str(path)))


@contextlib.contextmanager
def reaching() -> Iterator[None]:
    """Turn a `RemoteError` into the `InputError` that users see."""
    try:
        yield
    except RemoteError as error:
        raise error.at(kind=InputError) from None


def _is_upath(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("upath"), "UPath", ()))


def name_within(file: Location, folder: Location) -> str:
    return "/".join(file.parts[len(folder.parts) :])
