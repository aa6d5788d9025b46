"""The bases of the results that score rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch.checks import settings
from streamsketch.checks.settings import GivenPatterns
from streamsketch.core.result import Result, label_column
from streamsketch.errors import InputError
from streamsketch.inputs.values.foreign import is_from
from streamsketch.io.locations import PathOrURL
from streamsketch.numerics.arrays import Array
from streamsketch.scoring import output
from streamsketch.scoring.scorer import Scorer, ScoreType, Style


class Model(Result):
    """A result that scores rows. A subclass gives its `Scorer`."""

    @property
    def _scorer(self) -> Scorer:
        raise NotImplementedError


def scorer_of(model: Model) -> Scorer:
    return model._scorer  # noqa: SLF001


class ComponentModel(Model):
    """A low-rank model, whose scores are coordinates along its components."""

    def transform(
        self, X: Any, *, whiten: bool = False, normalize: bool = False, dtype: ScoreType = None
    ) -> Array:
        """The coordinates of observations, which are given as in the fit.

        Columns and keys that the model does not use are ignored. With ``missing="skip"``, an
        observation with a gap gets NaN, so that the others keep their places. A `Completion` uses
        each observation's observed entries.

        Parameters
        ----------
        X
            One raw observation or a batch. The model applies its own steps, means and scales.
        whiten
            Divide each component's scores by their standard deviation or, if the model is not
            centered, by their root mean square. A component with no variance gives 0.
        normalize
            Then give each observation's scores unit length. Those that are all zero stay so.
        dtype
            ``float64``, the default, ``float32`` or ``float16``. For ``float32``, dense float32
            rows are multiplied in that type where it keeps scores within 1e-5 standard deviations.

        Returns
        -------
        numpy.ndarray
            A row for each observation, or with ``by="columns"`` a column. One alone gives a vector.
        """
        style, block = Style.checked(whiten, normalize, dtype), self._scorer.read(X)
        out = np.ascontiguousarray(self._scorer.of_block(block, style).T)
        return out[0] if block.given[0].vector else self._oriented(out)

    def residuals(self, X: Any) -> Array:
        """Each observation's distance from the model, after any steps, centering and scaling.

        Keys that the model has never seen are ignored. A `Completion` measures over the observed
        entries.

        Parameters
        ----------
        X
            Raw observations, as for `transform`. One alone gives one number.

        Examples
        --------
        >>> import streamsketch as ss
        >>> ss.factorize([[1, 0], [2, 0]], 1).residuals([[5, 0], [1, -3]])
        array([0., 3.])
        """
        block = self._scorer.read(X)
        out: Array = self._scorer.of_block(block, Style(residual=True))[-1].copy()
        return out[0] if block.given[0].vector else out

    def scores(
        self,
        source: Any,
        *,
        keep: GivenPatterns = None,
        whiten: bool = False,
        normalize: bool = False,
        dtype: ScoreType = None,
        as_list: str | None = None,
        residual: bool = False,
        progress: bool = False,
    ) -> pa.RecordBatchReader:
        """The coordinates of a whole stream, as a ``pyarrow.RecordBatchReader``.

        It has a row for each observation, in order: the kept columns, then ``component_0`` and
        so on. The scores are null for a row that was skipped, and for a CSV row whose cells are all
        empty. The first batch is read at once.

        A kept column takes the type of its first values, widened to suit the first 32 MB of output
        unless the source is an iterator or a pipe. A later value that this type would change is
        refused. Each file may have its own categories, so their codes have at least 32 bits.

        Parameters
        ----------
        source
            Anything that ``consume`` takes. Files come in sorted order. If that puts ``emb_10``
            before ``emb_2``, and no column is kept, there is a warning.
        keep
            Names or glob patterns of columns to pass through as they are. None may be named like a
            score. Those of a CSV file are text. AnnData always gives ``obs_names``, and ``keep``
            chooses among its ``obs``, whose categories become plain values.
        whiten, normalize, dtype
            As for `transform`.
        as_list
            The name of one column of fixed-size lists, in place of a column for each component.
        residual
            Add a last column, ``residual``, of `residuals`. It is neither whitened nor normalized.
        progress
            Show a progress bar on a terminal.

        Examples
        --------
        >>> import streamsketch as ss
        >>> rows = [{"id": "007", "x": 3.0}, {"id": "008", "x": 4.0}]
        >>> pca = ss.factorize(rows, 1, exclude="id")
        >>> pca.scores(rows, keep="id").read_all().to_pydict()
        {'id': ['007', '008'], 'component_0': [3.0, 4.0]}
        """
        scorer = self._scorer.styled(Style.checked(whiten, normalize, dtype, as_list, residual))
        return output.reader(scorer.keeping(keep), source, progress)

    def write_scores(
        self,
        source: Any,
        path: PathOrURL,
        *,
        keep: GivenPatterns = None,
        whiten: bool = False,
        normalize: bool = False,
        dtype: ScoreType = None,
        as_list: str | None = None,
        residual: bool = False,
        progress: bool = False,
    ) -> None:
        """Write `scores` as ``.parquet``, ``.arrow``, ``.csv`` or ``.npy``, in bounded memory.

        ``.npy`` holds only the scores and any residual, with NaN for null, and refuses ``keep``.
        Neither it nor ``.csv`` holds lists. In ``.csv``, text that begins with ``=``, ``+``, ``-``,
        ``@``, a tab or a carriage return, and is not a plain number, gets a leading apostrophe and
        a warning, so that a spreadsheet does not run it.

        Parameters
        ----------
        path
            A path or a URL, whose suffix picks the format. The file is replaced atomically, and may
            not be an input.
        source, keep, whiten, normalize, dtype, as_list, residual, progress
            As for `scores`.
        """
        scorer = self._scorer.styled(Style.checked(whiten, normalize, dtype, as_list, residual))
        output.write(scorer.keeping(keep), source, path, progress)

    def recommend(self, row: Any, n: int = 10) -> pa.Table:
        """The ``n`` highest predictions among the features that one observation lacks.

        They come as an Arrow table of ``feature`` and ``value``, highest first. Positions stand in
        for absent names, and the values are in the units that any steps give.

        Parameters
        ----------
        row
            One raw observation. A dict, a short Series or a sparse row lacks what it does not
            store. A dense row lacks its NaNs and, for a `Factorization`, its zeros.
        n
            The most features to return.

        Examples
        --------
        >>> import streamsketch as ss
        >>> baskets = [{"tea": 1, "milk": 1}, {"tea": 1, "milk": 1}, {"nails": 1, "glue": 1}]
        >>> ss.factorize(baskets, 2).recommend({"tea": 1}, 1)["feature"].to_pylist()
        ['milk']
        """
        n, fitted = settings.whole("n", n, least=0), self._scorer.fitted
        if is_from(row, "pandas", "Series") and len(row) < fitted.raw.width:
            row = row.to_dict()
        if (block := self._scorer.read(row)).offered != 1:
            cause = f"recommend takes one observation, and was given {block.offered:,}"
            raise InputError(cause, "call it once for each of them")
        if not len(block):
            raise InputError("the model skips rows with a gap", "give this row without its gap")
        predicted = self._scorer.model.rows(self._scorer.of_block(block))
        values = fitted.features.in_raw_shape(predicted).ravel()  # NaN for a dropped feature
        values[fitted.held(block)] = np.nan
        best = np.argsort(-values, kind="stable")[: min(n, np.count_nonzero(~np.isnan(values)))]
        return pa.table({"feature": label_column(fitted.raw.names, best), "value": values[best]})

    def _oriented(self, matrix: Array) -> Array:
        return matrix if self._scorer.fitted.reader.by == "rows" else matrix.T
