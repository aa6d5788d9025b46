"""The labels of a batch's observations, as pandas, xarray and AnnData keep them.

Rows are always paired with B, the weights and the keys by position: an index is often a leftover
of a shuffle. But the same labels in another order are probably a mistake, and get a warning.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from streamsketch.errors import warn
from streamsketch.inputs.named import Columns
from streamsketch.inputs.values.foreign import has

# Each axis's name, if it has one, and its labels as a pandas index or a sequence, if it has any.
Labels = list[tuple[Hashable, Any]]


def _of(value: Any) -> Labels:
    if isinstance(value, Columns):
        return [(None, value.rows)]
    if has(value, "dims", "indexes", "variable"):
        return [(name, value.indexes.get(name)) for name in value.dims]
    if has(value, "obs_names"):
        return [(None, value.obs_names)]
    is_pandas = type(value).__module__.startswith("pandas") and has(value, "index")
    return [(None, value.index)] if is_pandas else []


def warn_of_other_order(A: Any, feature_dims: int | None = None, **beside: Any) -> None:
    """Warn if anything that is given ``beside`` A has A's row labels in another order."""
    _compare(_of(A)[: -(feature_dims or 1)] or _of(A)[:1], "rows", beside)


def warn_of_other_columns(labels: Sequence[Hashable] | None, **beside: Any) -> None:
    """The same for an A whose observations are columns with these ``labels``."""
    _compare([(None, labels)], "columns", beside)


def _compare(ours: Labels, by: str, beside: Mapping[str, Any]) -> None:
    for name, value in beside.items():
        if ours and value is not None and _is_reordered(ours, _of(value)[: len(ours)]):
            warn(
                f"{name} has the labels of A's {by} in another order, and is paired with them "
                "by position",
                f"to pair them by label, put {name} in A's order first, as with .loc[]",
                f"if position is meant, give {name}.to_numpy()",
            )


def _is_reordered(ours: Labels, theirs: Labels) -> bool:
    names, their_names = ([name for name, _ in side] for side in (ours, theirs))
    if names != their_names and set(names) == set(their_names):
        return True
    pairs = zip(ours, theirs, strict=False)
    return any(_is_permutation(first, second) for (_, first), (_, second) in pairs)


def _is_permutation(labels: Any, index: Any) -> bool:
    if labels is None or index is None or len(labels) != len(index) or index is labels:
        return False
    if has(labels, "equals") and index.equals(labels):
        return False
    ours, theirs = list(labels), list(index)
    return ours != theirs and set(ours) == set(theirs)
