"""A run's progress on disk, so that the same command can go on after being killed.

The file is a line with the version and a checksum of the rest, a line of JSON, and a saved sketch.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

from streamsketch import loading
from streamsketch.core.sketch import Sketch
from streamsketch.errors import FormatError, InputError, listed
from streamsketch.io.atomic import write_atomically
from streamsketch.io.files import locate, statuses
from streamsketch.io.locations import Location, Remote

VERSION = 1

_SEAL = re.compile(rb"streamsketch checkpoint (\d{1,4}) ([0-9a-f]{64})\n")
_LONGEST_PAUSE = 60.0
_SAMPLES, _SAMPLE_BYTES = 64, 2**14


@dataclass
class Run:
    """The sketch has taken all the files before number ``file``, and ``rows`` rows of that one.

    With ``as_stored``, the run takes a loom file's genes as observations. That holds for a
    checkpoint that lacks the field.
    """

    sketch: Sketch[Any]
    file: int = 0
    rows: int = 0
    left_out: list[str] = field(default_factory=list)
    as_stored: bool = False

    def leave_out(self, names: list[str]) -> None:
        self.left_out = list(dict.fromkeys(self.left_out + names))


class Checkpoint:
    """The checkpoint at ``path`` of a run over ``inputs``, with the ``options`` that shape it.

    An option that the checkpoint lacks has its value in ``defaults``.
    """

    def __init__(
        self,
        path: Path,
        options: dict[str, Any],
        defaults: dict[str, Any],
        inputs: Sequence[Location],
    ) -> None:
        self._path = path
        self._options, self._defaults = json.loads(json.dumps([options, defaults], default=str))
        named = _by_name(inputs)
        self._inputs = {name: _stamp(path) for name, path in named.items()}
        self._samples = {name: _sample(path) for name, path in named.items() if _is_unmarked(path)}
        self._start = self._due = time.monotonic()

    def load(self) -> Run | None:
        """Where an earlier run got to, or None if there was none."""
        if not self._path.exists() or not self._path.stat().st_size:
            return None
        try:
            header, sketch = self._read()
            self._check_options(header["options"])
            self._check_inputs(header["inputs"], header.get("samples", {}))
            saved = cast("Sketch[Any]", loading.from_bytes(sketch))
            return Run(saved, **{"as_stored": True} | header["position"])
        except (FormatError, InputError) as error:
            raise error.at(f"the checkpoint {str(self._path)!r}") from None

    def save_if_due(self, run: Run) -> None:
        """Save after a tenth of the time so far, or a minute, but spend under 5% of it saving."""
        if (before := time.monotonic()) >= self._due:
            self.save(run)
            now = time.monotonic()
            pause = min((now - self._start) / 10, _LONGEST_PAUSE)
            self._due = now + max(pause, 19 * (now - before))

    def save(self, run: Run) -> None:
        position = {"file": run.file, "rows": run.rows, "left_out": run.left_out}
        position["as_stored"] = run.as_stored
        header = {"options": self._options, "inputs": self._inputs, "position": position}
        if self._samples:
            header["samples"] = self._samples
        body = json.dumps(header).encode() + b"\n" + run.sketch.to_bytes()
        seal = b"streamsketch checkpoint %d %s\n" % (VERSION, _digest(body))
        write_atomically(self._path, seal + body)

    def remove(self) -> None:
        Path(os.path.realpath(self._path)).unlink(missing_ok=True)

    def _read(self) -> tuple[dict[str, Any], bytes]:
        with self._path.open("rb") as file:
            if not (seal := _SEAL.fullmatch(file.readline(100))):
                raise FormatError("it is damaged or another kind of file", "give another path")
            if int(seal[1]) > VERSION:
                raise FormatError(
                    f"it has version {int(seal[1])} and this release reads up to {VERSION}",
                    "upgrade streamsketch",
                )
            body = file.read()
        if _digest(body) != seal[2]:
            raise FormatError("it is cut short or damaged", "delete it to start again")
        header, _, sketch = body.partition(b"\n")
        return json.loads(header), sketch

    def _check_options(self, saved: dict[str, Any]) -> None:
        for name in {"command": None} | saved | self._options:
            value = self._defaults.get(name) if saved.get(name) is None else saved[name]
            if (now := self._options.get(name)) != value:
                what = "the command" if name == "command" else f"--{name.replace('_', '-')}"
                raise InputError(
                    f"{what} was {_spelled(value)} and is now {_spelled(now)}",
                    "repeat the earlier options",
                    "delete the checkpoint to start again",
                )

    def _check_inputs(self, saved: dict[str, list[int]], samples: dict[str, str]) -> None:
        now, trusted = self._inputs, 3 if _has_change_times() else 2

        def differs(name: str) -> bool:
            sample = self._samples.get(name)
            rewritten = sample is not None and samples.get(name, sample) != sample
            return rewritten or now[name][:trusted] != saved[name][:trusted]

        if new := [name for name in now if name not in saved]:
            cause = f"the input has gained {listed(new, 3)}"
        elif gone := [name for name in saved if name not in now]:
            cause = f"the input has lost {listed(gone, 3)}"
        elif changed := list(filter(differs, now)):
            cause = f"the input has changed in {listed(changed, 3)}"
        elif list(now) != list(saved):
            cause = "the order of the files has changed"
        else:
            return
        raise InputError(f"{cause} since it was written", "delete the checkpoint to start again")


def is_checkpoint(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return _SEAL.fullmatch(file.readline(100)) is not None


def _by_name(inputs: Sequence[Location]) -> dict[str, Location]:
    """Each input under its real path, or under its URL without credentials."""
    named: dict[str, Location] = {}
    for path in inputs:
        file, array = locate(path)
        name = str(file) if isinstance(file, Remote) else os.path.realpath(file)
        name += "" if array is None else f"::{array.strip('/')}"
        # URLs may differ only in their queries, which are left out.
        named[f"{name} ({len(named)})" if name in named else name] = path
    return named


def _is_unmarked(path: Location) -> bool:
    """Whether a file's content could change while its size and its times stay the same."""
    if isinstance(path, Remote):
        return path.is_file() and not path.stat().st_ctime_ns
    return not _has_change_times()


def _has_change_times() -> bool:
    """On Windows, ``st_ctime`` is the time of creation, and says nothing of the content."""
    return sys.platform != "win32"


def _stamp(path: Location) -> list[int]:
    """Size, modification time and change time, summed over a store. A URL's times are versions."""
    # Copying tools restore the modification time, but none can restore the change time.
    stamps = [(each.st_size, each.st_mtime_ns, each.st_ctime_ns) for _, each in statuses(path)]
    return [sum(column) for column in zip(*stamps, strict=True)]


def _sample(path: Location) -> str:
    """A digest of evenly spaced blocks of the content. Up to a megabyte, they cover all of it."""
    sizes = {file: status.st_size for file, status in statuses(path)}
    chosen = list(sizes)[:: -(-len(sizes) // _SAMPLES)]
    digest = hashlib.sha256()
    for name in chosen:
        step = max(sizes[name] * len(chosen) // _SAMPLES, _SAMPLE_BYTES)
        with name.open("rb") as file:
            for place in (*range(0, sizes[name], step), max(sizes[name] - _SAMPLE_BYTES, 0)):
                file.seek(place)
                digest.update(file.read(_SAMPLE_BYTES))
    return digest.hexdigest()


def _digest(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest().encode()


def _spelled(value: Any) -> str:
    if value is None or isinstance(value, bool):
        return "given" if value else "not given"
    return listed(value) if isinstance(value, list) else repr(value)
