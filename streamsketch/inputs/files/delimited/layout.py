"""What the first lines say about a table, and what they leave in doubt."""

from __future__ import annotations

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Doubt:
    """Why a layout may be wrong. Naming columns that only one of two layouts has settles it."""

    message: str
    rival: Layout | None = None
    refuses: bool = False
    """Whether it is an error, and not a warning, if it is left unsettled."""


@dataclass(frozen=True)
class Layout:
    separator: str
    first_line: int
    """The line on which the data begins."""
    titles: list[str]
    """One for each column, and empty where the file gives none."""
    labels: tuple[int, ...] = ()
    """The columns that name the rows, as pandas and R write them."""
    spaced: bool = False
    """Whether any run of spaces and tabs counts as one separator."""
    double_spaced: bool = False
    """Whether an empty line follows every row."""
    doubts: tuple[Doubt, ...] = ()

    @property
    def names(self) -> list[str]:
        names = [title or f"f{place}" for place, title in enumerate(self.titles)]
        for place in self.labels:
            if not self.titles[place] and names[place] in self.titles:
                names[place] = f"Unnamed: {place}"
        return names

    def doubting(self, message: str, rival: Layout | None = None, refuses: bool = False) -> Layout:
        return replace(self, doubts=(Doubt(message, rival, refuses), *self.doubts))
