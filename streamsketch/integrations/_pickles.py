"""The version that an estimator's pickled state carries.

That state holds only plain values, arrays and sketches, so it outlives changes to private classes.
"""

from __future__ import annotations

from typing import Any

from streamsketch.errors import FormatError

_KEY = "_streamsketch_version"
_VERSION = 1


def stamped(state: dict[str, Any]) -> dict[str, Any]:
    return state | {_KEY: _VERSION}


def unstamped(state: dict[str, Any]) -> dict[str, Any]:
    if state[_KEY] > _VERSION:
        raise FormatError(
            f"the pickled estimator has version {state[_KEY]} and this release reads up to "
            f"{_VERSION}",
            "upgrade streamsketch",
        )
    return {name: value for name, value in state.items() if name != _KEY}
