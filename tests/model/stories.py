"""A story tells how a table reaches a sketch. Hypothesis draws one, and this module acts it out."""

import dataclasses
import json
from dataclasses import dataclass

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import xarray as xr
from hypothesis import strategies as st
from scipy import sparse

# Either side of the lengths at which blocks end and fast paths begin.
LENGTHS = [1, 2, 3, 17, 60, 255, 257, 513, 1023, 1025, 2100, 4097]
SLOW = dict.fromkeys(["dicts", "single dicts", "map", "jsonl", "tuples"], 600) | {"series": 3}
DICTS = {"dicts", "single dicts", "map"}
SINGLE = {"single dicts", "series", "tuples"}  # streams of one row at a time
UNNAMED = {"array", "fortran", "csr", "npy", "tuples"}
FILES = {"npy", "nc", "parquet", "arrow", "csv", "jsonl"}
WITH_LISTS = ["batch", "chunks", "pandas", "polars", "parquet", "arrow"]
# The features' labels, the one that drift may add, and the containers that can hold them.
LABELS = {
    "text": ("abcdef", "new", [*WITH_LISTS, "csv", "jsonl", *sorted(DICTS)]),
    "lists": (["a", "b", "v[0]", "v[1]", "v[2]", "c"], "new", WITH_LISTS),
    "positions": (range(6), None, [*sorted(UNNAMED), "pandas", "xarray", "dicts", "single dicts"]),
    "numbers": (range(101, 107), 200, ["pandas", "xarray", "dicts", "single dicts"]),
    "grid": (range(6), None, ["field", "nc"]),
    "index": (range(101, 107), None, ["series"]),
}
WITH_COLUMNS = ("text", "lists")
PLAIN = [("positions", ["pandas", "array"]), ("text", ["batch", "pandas", "parquet"])]
PRODUCTS = ["product", "deflated", "lowrank"]
DRIFTS = {
    "text": ["new column", "lost column", "null column", "null text"],
    "lists": ["new column", "lost column", "null column", "null text", "null lists", "no elements"],
    "numbers": ["new column", "lost column", "null column"],
}


@dataclass(frozen=True)
class Part:
    container: str
    length: int
    seed: int
    shuffled: bool  # whether its columns come in an order of their own
    single: bool  # float32
    gaps: float
    drift: str | None
    shard: int
    then: str | None  # what is done to its shard afterwards


@dataclass(frozen=True)
class Story:
    labels: str
    width: int
    offset: float
    sketch: str
    center: bool
    scale: bool
    missing: str
    weights: str | None
    steps: tuple[str, ...]
    grouped: bool
    excludes_new: bool
    in_one_call: bool  # through factorize, which makes every pass itself
    parts: tuple[Part, ...]

    @property
    def names(self):
        return list(LABELS[self.labels][0])[: self.width]

    @property
    def new(self):
        return LABELS[self.labels][1]

    @property
    def has_columns(self):
        """Whether ids, weights and groups come in columns beside the features."""
        return self.labels in WITH_COLUMNS


def sometimes(values, otherwise=None, odds=2):
    return st.sampled_from([otherwise] * (odds * len(values) or 1) + list(values))


@st.composite
def parts(draw, labels, containers, shards, gappy, is_plain):
    container = draw(st.sampled_from(containers))
    lengths = [n for n in LENGTHS[8 * is_plain :] if n <= SLOW.get(container, n)]
    return Part(
        container,
        draw(st.sampled_from(lengths)),
        draw(st.integers(0, 999)),
        shuffled=draw(st.booleans()),
        single=draw(sometimes([True], False)),
        gaps=0.0 if is_plain else draw(sometimes([0.02, 0.4, 0.9], 0.0, 1 if gappy else 4)),
        drift=draw(sometimes(DRIFTS.get(labels, []), odds=1)),
        shard=draw(st.integers(0, shards - 1)),
        then=draw(sometimes(["decay", "bytes", "pickle", "flush"])),
    )


def possible_steps(labels, containers):
    if labels == "grid":
        return ["weigh by place", "select by place", "scale", "log", "normalize"]
    if labels == "index":
        return ["scale", "log", "normalize"]
    is_ordered = labels in WITH_COLUMNS and not DICTS.intersection(containers)
    return ["weigh first"] * is_ordered + ["weigh", "select", "scale", "log", "normalize"]


@st.composite
def stories(draw):
    """The fast paths take only long batches under no option, so some stories are that plain."""
    if is_plain := draw(sometimes([True], False, 7)):
        labels, containers = draw(st.sampled_from(PLAIN))
    else:
        labels = draw(st.sampled_from(["text", *LABELS]))
        containers = draw(st.lists(st.sampled_from(LABELS[labels][2]), min_size=1, max_size=3))
    has_columns, in_one_call = labels in WITH_COLUMNS, draw(sometimes([True], False, 3))
    missing = "error" if is_plain else draw(st.sampled_from(["mean", "zero", "skip", "error"]))
    shards = 1 if in_one_call or is_plain else draw(st.integers(1, 3))
    each = parts(labels, containers, shards, missing != "error", is_plain)
    steps = st.sampled_from(possible_steps(labels, containers))
    chosen = draw(st.lists(steps, max_size=0 if is_plain else 3, unique=True))
    takes_weights = has_columns or not (in_one_call or (SINGLE | FILES).intersection(containers))
    weights = ["counts", "shares", "zeros"] * (takes_weights and not is_plain)
    sketches = ["qb", "qb", "sampled"]
    if not is_plain:
        sketches += ["tiers", *["oblivious"] * has_columns, *PRODUCTS * (not in_one_call)]
    return Story(
        labels,
        6 if labels in ("lists", "grid") else draw(st.integers(3, 6)),
        draw(st.sampled_from([0.0, 100.0])),
        draw(st.sampled_from(sketches)),
        center=draw(st.booleans()),
        scale=not is_plain and draw(sometimes([True], False)),
        missing=missing,
        weights=draw(sometimes(weights, odds=1)),
        steps=tuple(sorted(chosen, key=lambda step: step != "log")),
        grouped=has_columns and not in_one_call and draw(sometimes([True], False)),
        excludes_new=has_columns and draw(st.booleans()),
        in_one_call=in_one_call,
        parts=tuple(draw(st.lists(each, min_size=draw(sometimes([1], 2)), max_size=5))),
    )


@dataclass(frozen=True)
class Rows:
    """A part's contents. ``stored`` is false for a key that a dict leaves out, whose value is 0."""

    names: list
    values: np.ndarray
    stored: np.ndarray
    weights: np.ndarray
    groups: np.ndarray

    def __getitem__(self, rows):
        per_row = self.values, self.stored, self.weights, self.groups
        return Rows(self.names, *(array[rows] for array in per_row))


def rows_of(story, part):
    """Eighths, which every container holds exactly, with a spread and a mean for each feature."""
    rng, names = np.random.default_rng(part.seed), story.names
    is_excludable = part.container != "map" or not story.excludes_new  # a map's key is no column
    names = names + [story.new] * (part.drift == "new column" and is_excludable)
    sizes = np.arange(1, len(names) + 1)
    values = story.offset + rng.integers(0, 16 * sizes, (part.length, len(names))) / 8
    first = int(part.container in DICTS)  # the first dict has every key, and is not skipped
    values[first:][rng.random(values[first:].shape) < part.gaps] = np.nan
    stored, last = np.ones(values.shape, bool), story.width - 1
    in_list = np.array([str(name).startswith("v[") for name in names])
    if part.drift in ("null column", "null text"):
        values[:, last] = np.nan
    if part.drift == "null lists":
        values[:, in_list] = np.nan
    if part.container in DICTS:
        stored[1:, 1:] = rng.random(stored[1:, 1:].shape) < 0.8
    columns = [j for j in range(len(names)) if (j, part.drift) != (last, "lost column")]
    if story.labels == "grid":
        columns = as_field(part, np.arange(6)[None]).values.ravel().tolist()
    elif part.shuffled and part.container not in UNNAMED:
        place = dict(zip(columns, rng.permutation(len(columns)), strict=True))
        columns.sort(key=lambda j: (place[in_list.argmax() if in_list[j] else j], j))
    columns = [j for j in columns if not (in_list[j] and part.drift == "no elements")]
    weights = {"counts": rng.integers(1, 4, part.length), "shares": rng.integers(1, 9, part.length)}
    weights["zeros"] = np.maximum(rng.integers(0, 2, part.length), np.arange(part.length) < 17)
    weights = weights.get(story.weights, np.ones(part.length)) / (
        1 + 63 * (story.weights == "shares")
    )
    groups = rng.choice(["p", "q"], part.length)
    names, values = [names[j] for j in columns], np.where(stored, values, 0)[:, columns]
    return Rows(names, values, stored[:, columns], weights, groups)


def beside(story, rows):
    """The columns that are not features."""
    if not story.has_columns:
        return {}
    columns = {"id": [f"row {k}" for k in range(len(rows.values))]}
    columns |= {"w": rows.weights.tolist()} if story.weights else {}
    return columns | ({"g": rows.groups.tolist()} if story.grouped else {})


def as_table(story, part, rows, values):
    columns = {}
    for name, column in zip(rows.names, values.T, strict=True):
        if name == "v[0]":
            block = values[:, rows.names.index(name) :][:, :3]
            columns["v"] = pa.array([None if np.isnan(row).all() else row for row in block])
            columns["v"] = columns["v"].cast(pa.list_(pa.from_numpy_dtype(values.dtype)))
        elif part.drift == "null text" and name == story.names[-1]:
            columns[name] = pa.nulls(len(column), pa.string())
        elif not name.startswith("v["):
            columns[name] = pa.array(column, from_pandas=True)
    if part.drift == "no elements":
        columns["v"] = pa.array([[]] * len(values), pa.list_(pa.float64()))
    return pa.table(columns | beside(story, rows))


def on_grid(values):
    places = {"lat": [-10.0, 10.0], "lon": [0, 1, 2]}
    return xr.DataArray(np.reshape(values, (-1, 2, 3)), places, ["t", "lat", "lon"], "u")


def as_field(part, values):
    """Rows in the usual order of the grid, which a shuffled part reverses or transposes."""
    field = on_grid(values)
    if part.shuffled:
        field = [field[:, ::-1], field[:, :, ::-1], field.transpose("t", "lon", "lat")][
            part.seed % 3
        ]
    return field


def as_dicts(rows, others):
    return [
        {name: None if v != v else v for name, v, s in zip(rows.names, *row, strict=True) if s}
        | {name: column[k] for name, column in others.items()}
        for k, row in enumerate(zip(rows.values.tolist(), rows.stored, strict=True))
    ]


def source_of(story, part, rows, path):
    """A function that gives the part in its container. A file is written near ``path``."""
    values, kind = rows.values.astype(np.float32 if part.single else float), part.container
    path = path.with_suffix(f".{kind}")
    if kind in SINGLE:
        singles = {
            "single dicts": lambda: as_dicts(rows, beside(story, rows)),
            "series": lambda: [pd.Series(row, rows.names) for row in values],
            "tuples": lambda: list(map(tuple, values.tolist())),
        }[kind]()
        return lambda: iter(singles)
    if kind == "dicts":
        made = as_dicts(rows, beside(story, rows))
    elif kind == "map":
        cells = [[*row.items()] for row in as_dicts(rows, {})]
        maps = pa.array(cells, pa.map_(pa.string(), pa.float64()))
        made = pa.table({"m": maps} | beside(story, rows))
    elif story.labels == "grid":
        made = as_field(part, values[:, np.argsort(rows.names)])
        if kind == "nc":
            made.to_netcdf(path)
    elif kind == "jsonl":
        path.write_text(
            "".join(json.dumps(row) + "\n" for row in as_dicts(rows, beside(story, rows)))
        )
    elif kind == "xarray":
        made = xr.DataArray(values, {"x": rows.names}, ["t", "x"])
    elif not story.has_columns:
        made = {
            "array": np.ascontiguousarray,
            "fortran": np.asfortranarray,
            "csr": sparse.csr_array,
            "npy": lambda values: np.save(path, values),
            "pandas": lambda values: pd.DataFrame(values, columns=rows.names),
        }[kind](values)
    else:
        is_typed = part.drift or part.gaps  # a column of None would not tell that it is of lists
        made = {
            "batch": lambda table: table.to_batches()[0],
            "chunks": lambda table: pa.Table.from_batches(table.to_batches(200)),
            "pandas": lambda table: table.to_pandas(
                types_mapper=pd.ArrowDtype if is_typed else None
            ),
            "polars": pl.from_arrow,
            "parquet": lambda table: pq.write_table(table, path, row_group_size=700),
            "arrow": lambda table: pyarrow.feather.write_feather(table, path),
            "csv": lambda table: table.to_pandas().to_csv(path, index=False),
        }[kind](as_table(story, part, rows, values))
    return lambda: path if kind in FILES else made


def without_extras(story):
    """The story as it applies to rows that are scored."""
    return dataclasses.replace(story, weights=None, grouped=False)
