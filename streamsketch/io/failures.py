"""What the failure of a remote request means, whichever client made the request."""

from __future__ import annotations

import errno
import json
import os
import re

from streamsketch.errors import Explained

_DENIED = re.compile("HTTP 40[137]|Credential|Token|Authentication|ProfileNotFound")
# Of the statuses 4xx, four only ask for patience. The names are those of S3 and its client.
_INVALID = re.compile(
    r"HTTP (4(?!08|25|29|99)|501)|Invalid(Bucket|Argument|Range|Request|URI)|KeyTooLong"
    "|MethodNotAllowed|PermanentRedirect|ParamValidation"
)


class RemoteError(Explained):
    """A lasting failure to reach a file. Its text never quotes the client, which may hold secrets.

    It is neither an `OSError` nor a `ValueError`, so that no parser takes it for damage.
    """


class RefusedError(RemoteError):
    """The server or its client refused a request, and would do so again."""


class DeniedError(RefusedError):
    """The server refused access."""


def meaning(error: BaseException, url: str) -> Exception:
    """The error to raise for a client's. Only a plain `RemoteError` is worth another try."""
    if isinstance(error, FileNotFoundError) and url.startswith("http"):
        error = error.__cause__ or error  # fsspec reports any failed HTTP look-up as a 404
    what = _name(error)
    if isinstance(error, FileNotFoundError | NotADirectoryError) or what == "HTTP 404":
        return FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), url)
    if isinstance(error, PermissionError) or _DENIED.search(what):
        return DeniedError(f"access is denied ({what})", "check the credentials").at(repr(url))
    is_mistake = isinstance(error, ValueError | TypeError | NotImplementedError)
    if _INVALID.match(what) or (is_mistake and not isinstance(error, json.JSONDecodeError)):
        cause = "it is gone" if what == "HTTP 410" else "the request is refused as not valid"
        cure = "check each name in the URL, and the store's settings"
        return RefusedError(f"{cause} ({what})", cure).at(repr(url))
    return RemoteError(what)


def _name(error: BaseException) -> str:
    """A name for a failure that cannot hold a secret."""
    if isinstance(error, OSError) and str(error).startswith("Forbidden"):  # from gcsfs
        return "HTTP 403"
    for holder in (error, getattr(error, "response", None)):
        for field in ("status", "status_code", "code"):
            if isinstance(status := getattr(holder, field, None), int) and 300 <= status < 600:
                return f"HTTP {status}"
    answer = getattr(error.__cause__, "response", None)  # from S3
    code = str(answer.get("Error", {}).get("Code", "")) if isinstance(answer, dict) else ""
    # An answer to HEAD has no body, and so no other code than its status.
    if code.isdigit() and getattr(error.__cause__, "operation_name", "").startswith("Head"):
        return f"HTTP {code}"
    return code if code.isalpha() else type(error).__name__
