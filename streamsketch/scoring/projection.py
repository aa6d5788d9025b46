"""The scores (x - mean) @ directions.T of many rows x, as an array with a row per direction."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamsketch import tuning
from streamsketch.inputs.block import Block
from streamsketch.kernels.pool import run_split
from streamsketch.kernels.threads import lent_threads, serial_blas
from streamsketch.numerics.arrays import Array, Matrix, is_dense
from streamsketch.numerics.rows import Rows

_CACHED_ENTRIES = 2**17
# A mean of up to this many standard deviations is subtracted from the scores and not from the rows,
# which is faster and loses at most three digits.
_MILD_MEAN = 1e3
_SINGLE_ERROR = 1e-5  # of a score in float32, over its standard deviation
_TRIAL_ROWS, _LEAST_SINGLE_ROWS = 64, 1024
_ROUNDING = 1e-13  # a spread under this share of the data's size counts as zero


@dataclass(frozen=True)
class Projector:
    """The arithmetic of a model that scores rows. ``spreads`` are the scores' standard deviations.

    A model of another kind overrides `names` and `scores`.
    """

    mean: Array
    directions: Array
    spreads: Array

    @cached_property
    def names(self) -> list[str]:
        return component_names(len(self.directions))

    def scores(self, block: Block, single: bool) -> Array:
        """A new array with a row for each name. With ``single`` it may be float32."""
        data = block.sides[0]
        return self.in_single(data, block.squares[0]) if single else self.in_double(data)

    def rows(self, scores: Array) -> Array:
        """The rows that a low-rank model gives for these scores."""
        raise NotImplementedError

    def residuals(self, block: Block, scores: Array) -> Array:
        """The distances from the model of rows that have these float64 scores."""
        raise NotImplementedError

    @cached_property
    def is_centered(self) -> bool:
        return bool(self.mean.any())

    @cached_property
    def divisors(self) -> Array:
        """The spreads, with infinity for any that is mere rounding, so that it whitens to zero."""
        size = self.spreads.max(initial=0.0) + np.linalg.norm(self.directions * self.mean)
        return np.where(self.spreads > _ROUNDING * size, self.spreads, np.inf)

    def in_double(self, data: Matrix) -> Array:
        if not is_dense(data):
            return self._of_sparse(data) - self._of_mean
        out, is_far = np.empty((len(self.directions), len(data))), self._would_cancel

        def project(run: slice) -> None:
            rows = data[run] - self.mean if is_far else data[run].astype(np.float64, copy=False)
            np.matmul(self.directions, rows.T, out=out[:, run])

        in_runs(project, data)
        if not is_far:
            out -= self._of_mean
        return out

    def in_single(self, data: Matrix, squares: Array) -> Array:
        """Scores within 1e-5 standard deviations, which are float32 if the rows allow that.

        Rounding grows with a row's score, and with its length at a rate that is measured on a few
        rows. A row for which it may be too much is multiplied again in float64. ``squares`` are the
        rows' squared lengths.
        """
        is_single = is_dense(data) and data.dtype == np.float32 and len(data) >= _LEAST_SINGLE_ROWS
        if not (is_single and 1e-15 < self.spreads.min() <= self.spreads.max() < 1e15):
            return self.in_double(data)
        # Even the trial's small products would leave BLAS's threads spinning on the cores that
        # decode the next batch.
        with serial_blas():
            return self._after_trial(data, squares)

    def _after_trial(self, data: Array, squares: Array) -> Array:
        tried = slice(None, None, len(data) // _TRIAL_ROWS)
        rows = data[tried].copy()
        truth = self.in_double(rows)
        for shifts, enough in ((False, 0.95), (True, 0.5)):  # a small mean may stay in the rows
            found, lengths = self._rounded(rows, squares[tried], shifts)
            with np.errstate(all="ignore"):
                rates = np.sqrt((((found - truth) / lengths) ** 2).mean(axis=1)) / self.spreads
                longest = _SINGLE_ERROR / tuning.SINGLE_DEVIATIONS / rates.max()
            if (lengths < longest).mean() >= enough:
                out, lengths = self._rounded(data, squares, shifts)
                largest = (tuning.MOST_SINGLE_SCORE * self.spreads).astype(np.float32)[:, None]
                again = np.flatnonzero(~((lengths < longest) & (abs(out) <= largest).all(axis=0)))
                if abs(exact := self.in_double(data[again])).max(initial=0.0) < 1e18:
                    out[:, again] = exact
                    return out
        return self.in_double(data)

    def _rounded(self, data: Array, squares: Array, shifts: bool) -> tuple[Array, Array]:
        """The scores in float32, and the lengths of the rows that were multiplied."""
        out, squares = np.empty((len(data), len(self.spreads)), np.float32), squares.copy()

        def project(run: slice) -> None:
            with np.errstate(all="ignore"):
                rows = data[run] - origin if shifts else data[run]
                np.subtract(np.matmul(rows, columns, out=out[run]), rest, out=out[run])
                if shifts:
                    squares[run] = np.vecdot(rows, rows)

        with np.errstate(all="ignore"):  # what overflows fails the caller's checks
            origin, columns = (self.mean * shifts).astype(np.float32), self._single_columns
            rest = (self.directions @ (self.mean - origin)).astype(np.float32)
        in_runs(project, data)
        return out.T, np.sqrt(squares + 1e-36)

    def _of_sparse(self, data: Matrix) -> Array:
        """A few entries take only their own columns, so that the others cost nothing."""
        if 4 * data.nnz >= data.shape[1]:
            return Rows(data).matmat(self.directions)
        own = type(data)((data.data, np.arange(data.nnz), data.indptr), (data.shape[0], data.nnz))
        return np.asarray((own @ self.directions[:, data.indices].T).T)

    @cached_property
    def _of_mean(self) -> Array:
        return np.asarray((self.directions @ self.mean)[:, None])

    @cached_property
    def _single_columns(self) -> Array:
        return np.ascontiguousarray(self.directions.T, np.float32)

    @cached_property
    def _would_cancel(self) -> bool:
        return bool((abs(self.directions) @ abs(self.mean) > _MILD_MEAN * self.spreads).any())


def component_names(rank: int) -> list[str]:
    return [f"component_{k}" for k in range(rank)]


def in_runs(project: Callable[[slice], None], data: Array) -> None:
    """Call ``project`` on runs of rows that stay in the cache, on the threads that BLAS lends."""
    step = max(_CACHED_ENTRIES // max(data.shape[1], 1), 256)

    def take(first: int, last: int) -> None:
        for start in range(first * step, last * step, step):
            project(slice(start, start + step))

    with serial_blas(len(data) > step and data.size > 4 * _CACHED_ENTRIES):
        run_split(take, -(-len(data) // step), data.size, threads=lent_threads())
