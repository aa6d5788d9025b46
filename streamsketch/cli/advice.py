"""Notes on columns that dominate a factorization by mistake, such as ids and timestamps."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

import numpy as np

from streamsketch.lowrank.factorization import Factorization

_ALONE = 0.9  # the squared loading at which a component is in effect one column
_MOST_NOTES = 3
_LEAST_ROWS = 20  # fewer can have the moments of a counter by chance
_WORDS = {
    "an id": {"id", "ids", "uid", "uuid", "key", "pk", "serial", "zip", "postcode"},
    "a counter": {"index", "idx", "row", "rowid", "rownum", "counter", "seq", "step", "unnamed"},
    "a time": {"time", "timestamp", "ts", "date", "datetime", "epoch", "year", "created"},
}
_SECONDS_SINCE_1970 = (6e8, 2.5e9)  # from 1989 to 2049


def notes(result: Factorization, centered: bool, scaled: bool, by: str) -> Iterator[str]:
    """At most one note for each feature, which is a row of the file if it is read by columns."""
    word = "column" if by == "rows" else "row"
    loadings = result.components**2
    if (width := loadings.shape[1]) < 2:
        return
    shares = result.explained_variance_ratio @ loadings  # no more than each column's true share
    found: dict[int, str] = {}
    for k, j in enumerate(loadings.argmax(axis=1).tolist()):
        is_alone = loadings[k, j] > _ALONE and result.explained_variance[k] > 0
        if is_alone and (look := _look(result, k, j, centered)):
            what = f"looks like {look}, and component {k} is in effect that {word} alone"
            found[j] = f"{what} ({shares[j]:.0%} of the variance)"
    # Among few columns, one has over half as a matter of course: it must also dwarf the others.
    j = int(shares.argmax())
    if shares[j] > max(0.5, 10 * (1 - shares[j]) / (width - 1)):
        found.setdefault(j, f"holds {shares[j]:.0%} of the variance")
    for j, what in list(found.items())[:_MOST_NOTES]:
        name = f"#{j}" if result.features is None else repr(result.features[j])
        leave = "leave it out with --exclude"
        if result.features is None:
            leave = "drop it from the file (--exclude needs names)"
        weigh = f"give all {word}s the same weight with --scale"
        if scaled:
            weigh = "add --center to --scale" if not centered else ""
        cure = f"{leave}, or {weigh}" if weigh else f"{leave}, since --scale does not remove it"
        yield f"the {word} {name} {what}; {cure}"


def words(name: str) -> set[str]:
    """The words of a name such as ``userId`` or ``created_at``, in lower case."""
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}


def look_of_name(name: str) -> str | None:
    looks = (look for look, known in _WORDS.items() if words(name) & known)
    return None if name.endswith("]") else next(looks, None)


def _look(result: Factorization, k: int, j: int, centered: bool) -> str | None:
    """Guess what column j is from its name, or from its mean and its spread along component k."""
    name = "" if result.features is None else str(result.features[j])
    if look := look_of_name(name):
        return look
    size = math.sqrt(result.explained_variance[k]) * abs(result.components[k, j])
    size, rows = float(size * result.scale[j]), result.count
    if centered and (result.scale != 1).any():
        size = float(result.scale[j])
    counting = rows / math.sqrt(12 if centered else 3)
    if rows >= _LEAST_ROWS and math.isclose(size, counting, rel_tol=0.01 + 1 / rows):
        return "a counter"
    level = float(result.mean[j]) if centered else size
    first, last = _SECONDS_SINCE_1970
    is_recent = any(first < level / unit < last for unit in np.logspace(0, 9, 4))
    return "a time" if is_recent and (not centered or size < level / 3) else None
