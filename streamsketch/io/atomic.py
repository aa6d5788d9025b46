"""Replace a file so that a crash leaves either the old one or the new one, whole."""

from __future__ import annotations

import contextlib
import errno
import os
import shutil
import tempfile
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import BinaryIO

from streamsketch.errors import Explained
from streamsketch.io.failures import DeniedError, RemoteError
from streamsketch.io.locations import Location, PathOrURL, Remote, location


def write_atomically(path: PathOrURL, data: bytes) -> None:
    with replacing(path) as file:
        file.write(data)


@contextlib.contextmanager
def replacing(path: PathOrURL) -> Iterator[BinaryIO]:
    """A file that takes the place of ``path`` if the block ends well, and else is deleted."""
    if isinstance(path := location(path), Remote):
        yield from _uploading(path)
        return
    if path.exists() and not path.is_file():  # a pipe or a device is written in place
        with path.open("wb") as file:
            yield file
        return
    target = Path(os.path.realpath(path))  # write through a link, not over it
    draft = target.with_name(f".{target.name[:100]}.{os.urandom(4).hex()}.tmp")
    try:
        with draft.open("xb") as file:
            with contextlib.suppress(FileNotFoundError):
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        if not error.errno or str(error.filename or draft) not in (str(draft), str(target)):
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _uploading(path: Remote) -> Iterator[BinaryIO]:
    """The file is written to local disk first, so that its upload can be tried again."""
    with contextlib.suppress(RemoteError):  # the upload will say what is wrong
        if path.is_dir():
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), path.url)
    with tempfile.TemporaryDirectory(prefix="streamsketch-") as folder:
        with (draft := Path(folder, f"draft{path.suffix}")).open("wb") as file:
            yield file
        try:
            path.upload(draft)
        except RemoteError as error:
            code = errno.EACCES if isinstance(error, DeniedError) else errno.EIO
            raise OSError(code, str(Explained(error.cause, *error.remedies)), path.url) from None


def scratch_folder(output: Location) -> str | None:
    """Where temporary files go: beside an ordinary file, as the system's folder may be small."""
    if isinstance(output, Remote) or (output.exists() and not output.is_file()):
        return None
    return os.path.dirname(os.path.realpath(output))


def enclosing(path: Location) -> list[Hashable]:
    """The `identity` of each folder that the path lies in."""
    if isinstance(path, Remote):
        return list(path.parents)
    return list(map(identity, filter(Path.is_dir, Path(os.path.realpath(path)).parents)))


def identity(path: Location) -> Hashable:
    """A key that is equal for all paths of one file, links included. It need not exist yet."""
    if isinstance(path, Remote):
        return path
    if path.exists() and (status := path.stat()).st_ino:
        return status.st_dev, status.st_ino
    return os.path.realpath(path)
