"""Which components of a QB in tiers can be trusted, and what to tell the user of the others."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamsketch import tuning
from streamsketch.errors import Phrase, Words, listed, warn
from streamsketch.inputs.named import Names
from streamsketch.lowrank.exact.scatter import exact_floats, fits_memory
from streamsketch.lowrank.factorization import Factorization
from streamsketch.lowrank.spectrum import Spectrum
from streamsketch.lowrank.tiered.floor import Floor
from streamsketch.numerics.arrays import Array

_SCALE = Phrase("use {scale:True}")


@dataclass(frozen=True)
class Verdict:
    """How many leading components are ``resolved``, if that is known, and why no more are."""

    resolved: int | None
    doubt: str = ""
    remedies: tuple[Words, ...] = ()  # if any, only these apply

    @property
    def is_weak(self) -> bool:
        """Whether some components lie too near the noise, which further passes would mend."""
        return bool(self.doubt) and not self.remedies

    def warn(self, *remedies: Words) -> None:
        if self.doubt:
            warn(self.doubt, *(self.remedies or remedies))


def judge(
    spectrum: Spectrum, rank: int, floor: Floor | None, mean_norms: Array, names: Names | None
) -> Verdict:
    """Set the components against the ``floor`` (see `tiered.floor`), and the residual sketch.

    The floor is compared with what the tiers kept of a component, and not with its whole variance.
    One that was often lost on the way is mixed with noise, even if it ends above the floor.
    """
    if large := _drowning_features(spectrum, rank, mean_norms):
        real = int(np.count_nonzero(spectrum.values[:rank] > 1e-12 * spectrum.values[0]))
        doubt = (
            f"the feature {listed(large if names is None else (names[j] for j in large), 3)} is so "
            "much larger than others that their components are below rounding"
        )
        remedies = _SCALE, Phrase("leave it out with {exclude}")
        return Verdict(None if floor is None else real, doubt, remedies)
    kept, squares = (
        np.pad(v, (0, rank))[:rank] for v in (spectrum.values**2, spectrum.sums_of_squares[0])
    )
    is_resolved = np.ones(rank, bool)
    if floor is not None:
        is_resolved &= kept >= np.maximum(
            tuning.ABOVE_FLOOR * floor.total, tuning.LEAST_KEPT * squares
        )
        is_resolved &= squares >= tuning.LEAST_SHARE * _most_eigenvalue(squares, kept, floor.peak)
    if spectrum.residual_gram is not None and spectrum.residual_along is not None:
        missed = _strongest_missed(spectrum.residual_gram, spectrum.residual_along)
        if missed > 1e-12 * squares[0] and len(spectrum.values) >= rank:
            is_resolved &= 2 * squares >= missed
    if (resolved := int(np.count_nonzero(is_resolved))) == rank:
        return Verdict(None if floor is None else rank)
    doubt = (
        f"{'at most ' * (floor is None)}{counted(resolved, rank)}, and the rest may be wrong, "
        "since one pass loses a direction that is never among the strongest in a block of rows"
    )
    return Verdict(None if floor is None else resolved, doubt)


def blurred(own: Verdict, fewest: int, rank: int, most: float) -> Verdict:
    """Rounding hides the relative error of ``fewest`` components, which is at ``most`` so much."""
    doubt = (
        f"products in float32 have blurred the error of {fewest} components, which may be up to "
        f"{most:.3g} of the data's norm"
    )
    if fewest < rank:
        doubt += f", so fewer than these {rank} may meet the tolerance"
    return Verdict(own.resolved, doubt, (Phrase("sketch the data again with {precision:double}"),))


def costlier(result: Factorization) -> list[Phrase]:
    """The advice to multiply more rows, or else to take the exact route if there is memory."""
    if result.sampled < 1:
        return [Phrase("raise {sample!s}")]
    width = len(result.mean)
    remedy = Phrase("use {method:exact} ({size} of memory)", size=_exact_memory(width))
    return [remedy] * fits_memory(width)


def warn_of_passes(
    result: Factorization, verdict: Verdict, accuracy: float, bound: float, made: int, most: int
) -> None:
    """Say that the passes ``made``, of at ``most``, left a relative error of up to ``bound``."""
    doubt = f"{made} passes did not bring the singular values within {accuracy:g}"
    if bound < 1:
        doubt += f", and they may be off by {bound:.1g}"
    if verdict.is_weak:
        doubt += f"; {counted(result.resolved, result.rank)}"
    if made < most:
        doubt, remedy = f"{doubt}, as rounding hides the rest", _SCALE
    else:
        remedy = Phrase("raise {max_passes!s} or {oversample!s}", "more passes")
    warn(doubt, remedy, *costlier(result))


def warn_of_memory(width: int) -> None:
    warn(
        f"the exact route for {width:,} features needs {_exact_memory(width)}, more memory than "
        "there is, so QB uses tiers and may miss weak components",
        "check resolved on the result",
    )


def counted(resolved: int | None, rank: int) -> str:
    return f"{resolved} of the {rank} components {'is' if resolved == 1 else 'are'} resolved"


def _exact_memory(width: int) -> str:
    size = 8 * exact_floats(width)
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{max(size / 1e6, 1):.0f} MB"


def _most_eigenvalue(squares: Array, kept: Array, norm: float) -> Array:
    """How large each eigenvalue may be, if the residual E = A - QB has this squared ``norm``.

    A component v leaves ‖Ev‖² = squares - kept in the residual, which couples it to the residual's
    strongest direction by at most ‖Ev‖ ‖E‖. This is the larger eigenvalue of that 2 × 2 matrix. It
    matters where one block is most of the stream, since no later step makes up for a loose one.
    """
    coupling = (squares - kept).clip(min=0) * norm
    return np.asarray((squares + norm) / 2 + np.sqrt((squares - norm) ** 2 / 4 + coupling))


def _drowning_features(spectrum: Spectrum, rank: int, mean_norms: Array) -> list[int]:
    """The features that are so large that components of the others are below rounding."""
    values = spectrum.values
    if not len(values) or (len(values) >= rank and values[rank - 1] > 1e-12 * values[0]):
        return []
    sizes = np.linalg.norm(values[:, None] * spectrum.components(), axis=0)
    if not ((sizes < 1e-12 * values[0]) & (sizes > 1e-13 * mean_norms)).any():
        return []
    return [int(j) for j in np.flatnonzero(sizes > 1e-3 * sizes.max())]


def _strongest_missed(residual_gram: Array, along: Array) -> float:
    """The sum of squares along the residual's leading direction outside the components.

    It is cross-validated over the sketch's rows, so that their noise does not inflate it.
    """
    gram = residual_gram - along @ along.T
    if not (size := gram.trace()) > 1e-9 * float(np.vdot(along, along)):
        return 0.0
    gram /= size
    training = np.arange(len(gram))[:, None] % tuning.RESIDUAL_FOLDS != np.arange(
        tuning.RESIDUAL_FOLDS
    )
    vectors = training * 1.0
    for _ in range(20):  # power iteration; a direction that stands out needs few
        vectors = gram @ vectors * training
        vectors /= np.linalg.norm(vectors, axis=0) + 1e-300
    seen = gram @ vectors
    lengths = np.einsum("ij,ij->j", vectors, seen).clip(min=1e-9)
    return float(size * ((seen * ~training) ** 2 / lengths).sum())
