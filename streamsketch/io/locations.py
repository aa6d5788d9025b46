"""Where a file is: at a local `Path`, or at a `Remote` URL with the same methods for reading."""

from __future__ import annotations

import contextlib
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import pyarrow as pa

from streamsketch.errors import InputError
from streamsketch.io.remote import Remote as Remote
from streamsketch.io.remote import RemoteError as RemoteError
from streamsketch.io.remote import without_credentials

Location: TypeAlias = Path | Remote
# A str, an os.PathLike or a UPath. The last is no os.PathLike, and its package is optional.
PathOrURL: TypeAlias = Any

_URL = re.compile(r"(\w+::)*[a-zA-Z][\w+.-]+://")
_LOCAL = {"file", "local"}


def location(path: PathOrURL) -> Location:
    """What a user's path, URL or ``UPath`` stands for. A URL may end in ``::name``."""
    if isinstance(path, Remote):
        return path
    if _is_upath(path) and path.protocol:
        return _on(path.fs, path.path, str(path))
    text = os.fspath(path)
    if not is_url(text):
        return Path(text)
    shown = without_credentials(text)
    if re.search(r"::[\w+.-]+://", text):
        raise InputError(f"{shown!r}: a chain of URLs is not read", "give one URL", "a UPath")
    try:
        import fsspec
    except ImportError:
        raise InputError(
            f"{shown!r}: a URL needs fsspec",
            'install the remote extra, as in pip install ".[remote]"',
        ) from None
    url, mark, name = text.partition("::")
    try:
        fs, key = fsspec.core.url_to_fs(url)
    except ImportError as error:  # which names the package to install
        raise InputError(f"{shown!r}: {error}") from None
    except Exception as error:  # whose text may repeat the URL
        cause = f"{shown!r}: fsspec cannot open it ({type(error).__name__})"
    else:
        return _on(fs, key + mark + name, text)
    raise InputError(cause, "check its scheme and settings")  # here, the URL is in no traceback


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


def _on(fs: Any, key: str, url: str) -> Location:
    remote = Remote.parsed(fs, key, url)
    return Path(key) if remote.protocols & _LOCAL else remote


def name_within(file: Location, folder: Location) -> str:
    return "/".join(file.parts[len(folder.parts) :])
