"""How a QB's rows reach the state of its route, and how states of different routes merge."""

from __future__ import annotations

import copy
import dataclasses
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Self

import numpy as np

from streamsketch.core import state
from streamsketch.core.folding import MergeContext
from streamsketch.core.matrix_sketch import MatrixSketch
from streamsketch.core.pending import Amortized, AtLeast, Blocking, Pending
from streamsketch.core.state import weighted
from streamsketch.core.tally import WeightedBlock
from streamsketch.errors import worded
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.block import Block
from streamsketch.inputs.features import Alignment
from streamsketch.kernels import syrk
from streamsketch.kernels.threads import serial_blas
from streamsketch.lowrank import diagnostics, dispatch
from streamsketch.lowrank.dispatch import Plan, Route, Routing
from streamsketch.lowrank.exact import shortcut
from streamsketch.lowrank.exact.scatter import Scatter
from streamsketch.lowrank.exact.short_stream import ShortStream
from streamsketch.lowrank.factorization import Factorization
from streamsketch.lowrank.tiered import residual
from streamsketch.lowrank.tiered.basis import Basis
from streamsketch.numerics.arrays import Array, is_dense, widened
from streamsketch.numerics.blas import MOST_BASIS_ROWS
from streamsketch.numerics.randomness import derive
from streamsketch.numerics.rows import Rows
from streamsketch.storage.trees import Tree, require


@dataclass
class State:
    """``route`` is the state of the chosen `Route`, or None until the first block is folded."""

    route: Scatter | Basis | ShortStream | None = None
    uncounted: float = weighted(1, default=0.0)  # what a sketch of format 1 had truncated
    by_width: bool = False  # true for a sketch from before format 3: its width alone decides


class RoutedSketch(MatrixSketch[Factorization, State]):
    """The part of `QB` that follows the choices of `dispatch`."""

    _routes_by_width = True
    _result_copies = True
    _size: int  # rank + oversample
    _measures_floor = True

    @abstractmethod
    def _plan(self, key: int) -> Plan: ...

    @abstractmethod
    def _scales(self) -> Array | None: ...

    @property
    def _routing(self) -> Routing:
        options, by_width = self._options, hasattr(self, "_state") and self._state.by_width
        exact_width = 0 if by_width else options["exact_width"]
        return Routing(self._size, options["method"], options["both_factors"], exact_width)

    @property
    def _is_undecided(self) -> bool:
        """Whether all its rows still wait, and will choose the route."""
        return self._state.route is None and self._routing.by_width(self._widths[0]) is None

    @property
    def _least_block(self) -> int:
        """The rows that are worth a product on the exact route."""
        return min(max(1024, 2 * self._widths[0]), dispatch.BLOCK_ROWS)

    def _serial_blas(self, block: Block | None = None) -> AbstractContextManager[None]:
        """Keep BLAS to one thread where that pays for the route, or for tiers if there is none."""
        if isinstance(route := self._state.route, Scatter | ShortStream):
            return serial_blas(isinstance(route, Scatter) and route.uses_pool)
        is_sparse = block is not None and not is_dense(block.sides[0])
        return serial_blas(is_sparse or self._size <= MOST_BASIS_ROWS)

    def flush(self) -> None:
        """Fold pending rows in, so that the sketch is as small as it gets.

        Before the route is chosen, rows that are fewer than the features stay as they are.
        """
        self._settle()
        if self._is_undecided and self._pending.rows < self._widths[0]:
            self._widen([None], self._widths)
        else:
            super().flush()

    def _blank(self, widths: Sequence[int]) -> State:
        return State()

    def _blocking(self) -> Blocking:
        route, routing, width = self._state.route, self._routing, self._widths[0]
        if self._features[0].open:  # blocks must not depend on features that come after them
            return Amortized(self._size, routing.exact_width if routing.may_choose else 0)
        if isinstance(route, Scatter) or routing.by_width(width) is Route.EXACT:
            return AtLeast(self._least_block, width**2)  # a block costs a pass over AᵀA
        return Amortized(self._size, width if routing.by_width(width) is None else 0)

    def _update(self, batch: Batch) -> None:
        if not self._took_shortcut(batch):
            super()._update(batch)

    def _took_shortcut(self, batch: Batch) -> bool:
        route, features = self._state.route, self._features[0]
        if not isinstance(route, Scatter) or self._pending.rows or features.open:
            return False
        rows = batch.unchecked(self._reader, features, self._least_block)
        precision = self._options["precision"]
        if rows is None or (precision == "single" and rows.dtype != np.float32):
            return False
        with serial_blas(route.uses_pool and not syrk.suits(rows)):
            is_taken = shortcut.take(rows, route, self._tally, self._size, precision != "double")
        if is_taken:
            self._stream.take(len(rows))
        return is_taken

    def _take_block(self, block: Block) -> None:
        if isinstance(self._state.route, ShortStream):
            self._state.route.rows = self._tally_and_weigh(block).sides[0]
            return
        if self._state.route is None:
            if (route := self._routing.by_width(self._held[0])) is None:
                self._choose_route(block)
                return
            self._state.route = self._blank_route(route is Route.EXACT)
        with self._serial_blas(block):
            super()._take_block(block)

    def _choose_route(self, block: Block) -> None:
        """Try tiers on the first half of the first block, and judge them by the second half."""
        middle = len(block) // 2
        with self._serial_blas(block):
            first, second = (
                self._tally_and_weigh(half) for half in (block[:middle], block[middle:])
            )
        plan = self._plan(0)  # a fixed key, so that the choice depends on the rows alone

        def trial(power: int) -> float:
            nonlocal plan
            plan = dataclasses.replace(plan, power=max(plan.power, power))
            basis = self._state.route = Basis.blank(self._held[0], both_factors=False)
            with self._serial_blas(block):
                basis.fold(first, plan)
                return basis.held_out(second, self._options["rank"], plan)

        suffice = dispatch.tiers_suffice(trial)
        if suffice or not dispatch.fits_memory(self._held[0]):
            self._stream.take(len(first))
            with self._serial_blas(block):
                self._fold_tiers(second, least_power=plan.power // 2)
            if not suffice:
                diagnostics.warn_of_memory(self._held[0])
        else:
            self._state.route = self._blank_route(exact=True)
            with self._serial_blas():
                self._fold(first)
                self._fold(second)

    def _blank_route(self, exact: bool) -> Scatter | Basis:
        if exact:
            return Scatter.of(np.zeros((0, self._held[0])))
        return Basis.blank(self._held[0], self._options["both_factors"])

    def _tally_and_weigh(self, block: Block) -> WeightedBlock:
        weighed, scales = super()._tally_and_weigh(block), self._scales()
        if scales is not None and not 1e-15 < scales.min() <= scales.max() < 1e15:
            weighed.sides[0] = weighed.sides[0].in_double()
        return weighed

    def _fold(self, block: WeightedBlock) -> None:
        if isinstance(route := self._state.route, Scatter):
            self._stream.take(len(block))
            forced = self._options["precision"] == "single"
            route.fold(block.sides[0], self._size, self._scales(), forced)
        else:
            self._fold_tiers(block)

    def _fold_tiers(self, block: WeightedBlock, least_power: int = 0) -> None:
        basis = self._state.route
        assert isinstance(basis, Basis)
        plan = self._plan(derive("mixtures", self._stream.key, self._stream.take(len(block))))
        basis.fold(block, dataclasses.replace(plan, power=max(plan.power, least_power)))

    def _flushed(self) -> Self:
        self._settle()
        if not (self._is_undecided and self._pending.rows):
            return super()._flushed()
        self._require_data()
        clone = copy.deepcopy(self)
        if dispatch.fits_memory(self._widths[0]) or self._pending.rows < 2:
            clone._state.route = ShortStream(Rows(np.zeros((0, 0))))
        MatrixSketch.flush(clone)
        return clone

    def _absorb(self, other: Self, alignments: Sequence[Alignment]) -> None:
        other._options = self._options  # they differ at most in exact_width, and ours holds
        if not (self._is_undecided or other._is_undecided):
            super()._absorb(other, alignments)
            return
        # Folding a short shard would truncate its weak components. So only what is folded already
        # is merged, and the other's waiting rows are taken as one more batch.
        ours, theirs, width = self._pending, other._pending, other._widths[0]
        self._pending, other._pending = Pending(), Pending()
        super()._absorb(other, alignments)
        self._pending = ours
        if theirs.rows:
            block = theirs.drain()
            rows = block.sides[0]
            rows = alignments[0].apply(rows if rows.shape[1] == width else widened(rows, width))
            block = dataclasses.replace(block, sides=(rows,))
            for ready in ours.push(block, self.count - len(block), self._blocking()):
                self._fold_block(ready)
        if self._state.route is None:
            self.flush()

    def _combine(self, other: Self, merge: MergeContext) -> None:
        ours, theirs, scales = self._state.route, other._state.route, self._scales()
        self._state.uncounted += other._state.uncounted
        correction = np.zeros((0, self._held[0]))
        if merge.mean_correction:
            correction = merge.mean_correction.sides[0].to_array()
        if ours is None or theirs is None:  # one side has no weight, so the correction is zero
            self._state.route = ours or theirs
        elif isinstance(ours, Scatter) and isinstance(theirs, Scatter):
            ours.absorb(theirs, self._size, scales)
            ours.fold(Rows(correction), self._size, scales)
        else:
            plan, their_weight = self._plan(merge.key), other._tally.weight
            basis = self._as_basis(max(self._tally.weight - their_weight, 0.0), scales)
            theirs = other._as_basis(their_weight, scales)
            with self._serial_blas():
                basis.absorb(theirs, correction, plan)

    def _as_basis(self, weight: float, scales: Array | None) -> Basis:
        """Leave the exact route, if it is on that. Its rows have this total weight."""
        if isinstance(route := self._state.route, Scatter):
            key = derive("outgrown", self._stream.key, self._stream.position)
            plan = Plan(self._size, key, scales=scales, measures_floor=self._measures_floor)
            route = self._state.route = Basis.of_rows(route.as_rows(), weight, plan)
        assert isinstance(route, Basis)
        return route

    def _move_features(self, move: state.Move) -> None:
        route, width = self._state.route, self._held[0]
        if isinstance(route, Scatter):
            wanted = self._routing.by_width(width)
            allowed = dispatch.fits_memory(width) if wanted is None else wanted is Route.EXACT
            if allowed or width == route.width:
                route.move_features(move)
            else:  # dicts have brought too many features
                state.move_features(self._as_basis(self._tally.weight, self._scales()), move)
                if wanted is None:
                    diagnostics.warn_of_memory(width)
        elif isinstance(route, Basis):
            state.move_features(route, move)

    def _floats(self, widths: Sequence[int]) -> int:
        route = self._routing.by_width(widths[0])
        if route is Route.EXACT:
            return dispatch.exact_floats(widths[0])
        # A step holds a few arrays like a tier.
        rows = 4 * min(self._size, widths[0]) + residual.ROWS * (route is not Route.OBLIVIOUS)
        return rows * widths[0]

    def _memory_cure(self) -> str:
        if self._options["method"] == "exact":
            return worded(
                "use factorize(accuracy=) without {method}", "use --accuracy, not --method"
            )
        return super()._memory_cure()

    def _saved_state(self, tree: Tree) -> State:
        if tree["route"] is None:
            return State()
        exact = "matrix" in tree["route"]
        adaptive = self._options["method"] != "oblivious" and not self._options["both_factors"]
        require(adaptive or not exact, "its route does not fit its settings")
        return State(self._blank_route(exact))

    def _check_restored(self) -> None:
        if isinstance(route := self._state.route, Scatter):
            route.check()
        elif isinstance(route, Basis):
            route.check(self._size)
        else:
            require(not self._tally.weight, "its state is missing")


def end_stream(sketch: RoutedSketch) -> None:
    """Flush a sketch that holds a whole stream. One too short to choose a route stays exact."""
    width = sketch._widths[0]
    if sketch._is_undecided and sketch._pending.rows >= width and dispatch.fits_memory(width):
        sketch._state.route = sketch._blank_route(exact=True)
    sketch.flush()
