"""Oblivious Johnson-Lindenstrauss maps: random matrices S with E[SᵀS] = I.

S is never stored. Each column is a pure function of a key and of the column's id, which is a
row's position in a stream, a row's key or a feature's name. So any part of S can be made again.

"rademacher" is from Achlioptas (2003), "hadamard" from Ailon and Chazelle (2006), "sparse" from
Kane and Nelson (2014), and "countsketch" from Charikar, Chen and Farach-Colton (2002).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from streamsketch.kernels.buffers import is_by_rows
from streamsketch.kernels.draws import normals
from streamsketch.kernels.scatter_add import add_dense
from streamsketch.numerics import undo
from streamsketch.numerics.arrays import Array, Matrix, is_dense
from streamsketch.numerics.randomness import bits, counters, derive
from streamsketch.numerics.rows import Rows, row_squares

Family = Literal["gaussian", "rademacher", "hadamard", "sparse", "countsketch"]
FAMILIES: tuple[Family, ...] = get_args(Family)
_NONZEROS = {"sparse": 4, "countsketch": 1}
SPARSE_FAMILIES = tuple(_NONZEROS)
_SLAB_ENTRIES = 2**21  # how many entries of a dense S are made at one time


@dataclass(frozen=True)
class Projection:
    """A map S with ``size`` rows. Its columns are chosen by an array of ids or by a range."""

    family: str
    size: int
    key: int

    def matrix(self, ids: Array | range) -> Array:
        """The columns of S, dense."""
        if self.family in _NONZEROS:
            buckets, values = self._nonzeros(ids)
            out = np.zeros((self.size, len(ids)))
            out[buckets, np.arange(len(ids))[:, None]] = values
            return out
        if self.family == "gaussian":
            out = normals(self._words(ids), self.size)
            out *= self.size**-0.5
            return out.T
        if self.family == "rademacher":
            words = bits(self._words(ids)[:, None], counters(-(-self.size // 64)))
            flips = np.unpackbits(words.astype("<u8").view(np.uint8), axis=1, count=self.size)
        else:
            flips = self._hadamard_flips(ids)
        return np.asarray((flips * -2.0 + 1.0).T * self.size**-0.5)

    def add(self, outs: Sequence[Array], sides: Sequence[Rows], ids: Array | range) -> None:
        """Add ``S[:, ids] @ X`` to each output, for the matching rows X."""
        pairs = list(zip(outs, sides, strict=True))
        if self.family in _NONZEROS:
            buckets, values = self._nonzeros(ids)
            for out, rows in pairs:
                rows.scatter_add(out, buckets, values)
            return
        for out in outs:
            undo.before_writing(out)
        in_order = isinstance(ids, range) and all(rows.is_dense for rows in sides)
        transformable = self.family == "hadamard" and in_order
        start = 0
        while start < len(ids):
            fast = False
            stop = start + max(64, _SLAB_ENTRIES // self.size)
            if transformable:
                stop = start + self._run - ids[start] % self._run
                fast = len(ids[start:stop]) * self.size > 64 * self._run
            part = ids[start:stop]
            slab = None if fast else self.matrix(part)
            for out, rows in pairs:
                piece = rows[start:stop]
                out += self._transform(piece, part[0]) if slab is None else piece.rmatmat(slab)
            start = stop

    def _words(self, ids: Array | range) -> Array:
        """The key of each column."""
        numbers = counters(len(ids), ids.start) if isinstance(ids, range) else ids
        return np.asarray(bits(np.uint64(self.key), numbers))

    def _nonzeros(self, ids: Array | range) -> tuple[Array, Array]:
        """The rows and the values of the entries in those columns of a sparse S.

        A column has one signed entry in each band of rows. Its square is the band's share of rows.
        """
        bands = min(_NONZEROS[self.family], self.size)
        edges = np.arange(bands + 1)[:, None] * self.size // bands
        heights, words = edges[1:] - edges[:-1], bits(self._words(ids), counters(bands)[:, None])
        buckets = edges[:-1] + ((words >> 32).view(np.int64) * heights >> 32)
        return buckets.T.copy(), (_signs(words) * np.sqrt(heights / self.size)).T.copy()

    # The Hadamard family cuts the stream into runs. Within a run: random signs, the transform,
    # `size` of its rows drawn with replacement, and random signs again.

    @property
    def _run(self) -> int:
        return max(256, 1 << (self.size - 1).bit_length())

    def _picks(self, runs: Array) -> Array:
        """For each run and output row, a word: bit 0 is a sign, the rest a row of the transform."""
        words = bits(np.uint64(derive("hadamard", self.key)), runs)
        return np.asarray(bits(words[:, None], counters(self.size)))

    def _hadamard_flips(self, ids: Array | range) -> Array:
        """For each column, a row with 1 where its entry is negative."""
        words = self._words(ids)
        if isinstance(ids, range):
            runs, columns = np.divmod(counters(len(ids), ids.start), np.uint64(self._run))
            distinct, which = np.unique(runs, return_inverse=True)
            picks = self._picks(distinct)[which]
        else:  # keys have no order, so they all index the columns of one vast transform
            picks, columns = self._picks(counters(1)), words >> 1
        # Entry (r, c) of the transform is -1 to the number of bits that r and c share.
        flips: Array = np.bitwise_count(picks & (columns << 1 | 1)[:, None]) & 1
        return flips ^ (words & 1).astype(np.uint8)[:, None]

    def _transform(self, rows: Rows, position: int) -> Array:
        """S times rows that lie within one run and start at ``position``, without forming S."""
        run, first = divmod(position, self._run)
        signs = _signs(self._words(range(position, position + len(rows))))
        padded = np.zeros((self._run, rows.width))
        rows.scatter_add(padded, np.arange(first, first + len(rows))[:, None], signs[:, None])
        _walsh_hadamard(padded)
        picks = self._picks(counters(1, run))[0]
        chosen: Array = padded[(picks >> 1) % self._run]
        chosen *= (_signs(picks) * self.size**-0.5)[:, None]
        return chosen


class ProjectingSweep:
    """Finds the row norms that validate a batch, and projects the batch in the same sweep.

    A sparse S costs no more than reading the rows, so a second sweep would double the time. The
    sum of each side's present image and the batch's goes to a new array, so a refusal changes
    nothing. It is used only if those very rows reach `added` unchanged, at the expected ids.
    """

    def __init__(self, projection: Projection, first_id: int, images: Sequence[Array]) -> None:
        """``images`` is empty before the first row."""
        self._projection, self._first_id, self._images = projection, first_id, list(images)
        self._sums: list[tuple[Matrix, Array | None, Array]] = []

    def __call__(self, matrix: Matrix) -> Array:
        projection, length = self._projection, matrix.shape[0]
        image = self._images.pop(0) if self._images else None
        shape = (projection.size, matrix.shape[1])
        suits = is_dense(matrix) and matrix.size and is_by_rows(matrix)
        if not suits or length < 3 * projection.size:
            return row_squares(matrix)
        if image is not None and image.shape != shape:
            return row_squares(matrix)
        total = np.zeros(shape) if image is None else np.empty(shape)
        ids = range(self._first_id, self._first_id + length)
        squares = add_dense(total, matrix, *projection._nonzeros(ids), image)
        self._sums.append((matrix, image, total))
        return row_squares(matrix) if squares is None else squares

    def added(self, projection: Projection, image: Array, rows: Rows, ids: range) -> Array:
        """``image + S[:, ids] @ rows``, which may be made in ``image`` itself."""
        expected = (projection, ids.start) == (self._projection, self._first_id)
        if expected and rows.scale is None and rows.offset is None:
            for place, (matrix, before, total) in enumerate(self._sums):
                if matrix is rows.data and (not image.any() if before is None else before is image):
                    del self._sums[place]  # no two sides or sketches may get one array
                    return total
        projection.add([image], [rows], ids)
        return image


def _walsh_hadamard(matrix: Array) -> None:
    """Multiply in place by Sylvester's Hadamard matrix, a Kronecker product of two small ones."""
    outer = 1 << len(matrix).bit_length() // 2
    indices, shape = np.arange(outer), (outer, len(matrix) // outer, matrix.shape[1])
    small = _signs(np.bitwise_count(indices[:, None] & indices))
    half_done = (small @ matrix.reshape(outer, -1)).reshape(shape)
    np.matmul(small[: shape[1], : shape[1]], half_done, out=matrix.reshape(shape))


def _signs(words: Array) -> Array:
    return np.asarray(1.0 - 2.0 * (words & 1))
