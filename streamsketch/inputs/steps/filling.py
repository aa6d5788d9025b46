"""How much `FillMean` has filled, and the warning if that is enough to distort a result."""

from __future__ import annotations

from dataclasses import dataclass, field

from streamsketch.errors import Phrase, warn
from streamsketch.inputs.block import Block

_MOST_FILLED = 0.1 + 1e-10  # exactly a tenth passes, however sums of weights have rounded


@dataclass  # never changed, but the undo log cannot restore a frozen part of a state
class Filling:
    """Totals over rows of this ``weight``, in which a cell counts with its row's weight.

    ``gaps`` got their feature's mean. ``void`` are the gaps of features that had no value to learn
    from, such as land in a field of sea temperatures, and do not count as cells. ``absent`` are
    the cells that `Entries` lacked. Features that a later step drops are in none of these.
    """

    weight: float = 0.0
    gaps: float = 0.0
    void: float = 0.0
    absent: float = 0.0

    @classmethod
    def of(cls, block: Block) -> Filling:
        if isinstance(block, FilledBlock):
            return block.filling
        return cls(float(len(block) if block.weights is None else block.weights.sum()))

    def __add__(self, other: Filling) -> Filling:
        gaps, void = self.gaps + other.gaps, self.void + other.void
        return Filling(self.weight + other.weight, gaps, void, self.absent + other.absent)

    def times(self, factor: float) -> Filling:
        return Filling(*(total * factor for total in vars(self).values()))

    def warn(self, width: int, whole: str) -> bool:
        """Warn if that is due for rows of this ``width``, called ``whole``. Tell whether it was."""
        cells = max(self.weight * width - self.void, self.gaps)
        if self.absent:
            cause = Phrase(
                "{missing:mean} fills only nulls, and leaves at zero the cells of {whole} that are "
                "absent from {entries}",
                whole=whole,
                entries=Phrase("Entries", "Entries"),
            )
        elif self.gaps > _MOST_FILLED * cells:
            share = f"{self.gaps / cells:.0%} of the cells of {whole}".replace("10%", "over 10%")
            cause = Phrase("{missing:mean} filled {it}, so variances and scores shrink", it=share)
        else:
            return False
        warn(cause, Phrase("to model the observed cells alone, use complete()", "complete"))
        return True


@dataclass(frozen=True)
class FilledBlock(Block):
    """A block as it comes from the steps, if it had gaps or was from `Entries`."""

    filling: Filling = field(default_factory=Filling)
