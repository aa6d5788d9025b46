"""The arguments of one update, converted at most once however many sketches take them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from streamsketch.inputs.block import Sweep
from streamsketch.inputs.reading import Batch, Reading
from streamsketch.rows import row_squares


@dataclass
class Offer:
    a: Any
    b: Any = None
    weights: Any = None
    keys: Any = None
    _batches: dict[Reading, Batch] = field(default_factory=dict)

    def read(self, reading: Reading, sweep: Sweep = row_squares) -> Batch:
        if reading not in self._batches:
            self._batches[reading] = reading.read(self.a, self.b, self.weights, self.keys, sweep)
        return self._batches[reading]
