"""What a product knows of its own error: a calibrated estimate, and a guarantee."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from streamsketch.checks import settings
from streamsketch.core.result import saved_count, saved_number
from streamsketch.numerics.arrays import Array
from streamsketch.storage.trees import Tree, require

# Bounds add this share of ‖A‖ ‖B‖, so that rounding alone cannot exceed them.
ROUNDING = 1e-12


def inner(first: tuple[Array, Array], second: tuple[Array, Array]) -> float:
    """The Frobenius inner product of two factored matrices, by the cheaper route."""
    (a, b), (c, d) = first, second
    if a.shape[0] * b.shape[1] < a.shape[1] * c.shape[1]:
        formed = a @ b
        return float(np.vdot(formed, formed if first is second else c @ d))
    return float(np.vdot(a.T @ c, b @ d.T))


@dataclass(frozen=True)
class Spread:
    """The mean squared error, as ``base + slope * ‖left @ diag(weights) @ right‖²``.

    That norm can cost more than the whole stream did, so it is computed only if `error` is read.
    """

    base: float = 0.0
    slope: float = 0.0
    weights: Array | None = None


class Bound(Protocol):
    def at(self, delta: float) -> float:
        """A Frobenius error that is exceeded with probability at most ``delta``."""

    def times(self, factor: float) -> Bound:
        """The bound for the product times ``factor``."""


@dataclass(frozen=True)
class MarkovBound:
    """Markov's inequality for a mean squared error under ``variance``, plus a certain part."""

    variance: float = 0.0
    certain: float = 0.0

    def at(self, delta: float) -> float:
        return math.sqrt(self.variance) / math.sqrt(delta) + self.certain

    def times(self, factor: float) -> Bound:
        return MarkovBound(self.variance * factor * factor, self.certain * factor)


@dataclass(frozen=True)
class KeyedBound:
    """As `MarkovBound`, where ‖A‖² and ‖B‖² are known only through the sketch.

    Half of ``delta`` goes to Cantelli's inequality on ``sketched`` = ‖SA‖², whose variance is at
    most 2 ‖A‖⁴ / size. ``ceilings`` are certain but loose upper bounds on ‖A‖² and ‖B‖².
    """

    size: int
    sketched: tuple[float, ...]
    ceilings: tuple[float, ...]

    def at(self, delta: float) -> float:
        each = delta / 2 / len(self.sketched)
        least = 1 - math.sqrt(2 / self.size * (1 - each) / each)
        energies = [
            min(seen / least, ceiling) if least > 0 else ceiling
            for seen, ceiling in zip(self.sketched, self.ceilings, strict=True)
        ]
        return MarkovBound(2 * energies[0] * energies[-1] / self.size).at(delta / 2)

    def times(self, factor: float) -> Bound:
        energies = (tuple(e * factor for e in each) for each in (self.sketched, self.ceilings))
        return KeyedBound(self.size, *energies)


@dataclass(frozen=True)
class MedianBound:
    """For the most central of independent replicas.

    If more than half are within ρ of the truth, it is within 3ρ. With few replicas it is better
    to ask that all be within ρ.
    """

    replicas: tuple[Bound, ...]

    def at(self, delta: float) -> float:
        from scipy.special import betaincinv

        count = len(self.replicas)
        fatal = (count + 1) // 2
        chance = float(betaincinv(fatal, count - fatal + 1, delta))  # inverts the binomial tail
        factor, chance = (3, chance) if 9 / chance < count / delta else (1, delta / count)
        return factor * max(replica.at(chance) for replica in self.replicas)

    def times(self, factor: float) -> Bound:
        return MedianBound(tuple(replica.times(factor) for replica in self.replicas))


@dataclass(frozen=True)
class ProbedBound:
    """From an error's norm as measured on ``probes`` Gaussian vectors, plus a certain part.

    By Chernoff's inequality, its square is under t of the true one with probability at most
    (t e¹⁻ᵗ)^(probes / 2), whatever the error's rank.
    """

    measured: float
    probes: int
    certain: float

    def at(self, delta: float) -> float:
        from scipy.special import lambertw

        share = -lambertw(-(delta ** (2 / self.probes)) / math.e).real
        return self.measured / math.sqrt(share) + self.certain

    def times(self, factor: float) -> Bound:
        return ProbedBound(self.measured * factor, self.probes, self.certain * factor)


_BOUNDS = {"probed": ProbedBound, "markov": MarkovBound, "keyed": KeyedBound, "median": MedianBound}


def bound_to_tree(bound: Bound) -> Tree:
    kind = next(name for name, kind in _BOUNDS.items() if isinstance(bound, kind))
    if isinstance(bound, MedianBound):
        return {"kind": kind, "replicas": list(map(bound_to_tree, bound.replicas))}
    return {"kind": kind, **vars(bound)}


def bound_from_tree(tree: Tree) -> Bound:
    """A saved bound, checked: its counts must be positive, and its norms may be infinite."""

    def checked(name: str, value: Any) -> Any:
        if name == "replicas":
            require(len(value) > 0, "its bound has no replicas")
            return tuple(map(bound_from_tree, value))
        if name in ("sketched", "ceilings"):
            require(1 <= len(value) == len(tree["sketched"]) <= 2, "its bound has no sides")
            return tuple(saved_number(each, infinite=True) for each in value)
        if name in ("size", "probes"):
            return saved_count(value, least=1)
        return saved_number(value, infinite=True)

    fields = {name: checked(name, value) for name, value in tree.items() if name != "kind"}
    bound: Bound = _BOUNDS[tree["kind"]](**fields)
    return bound


def correlated_excess(first: float, second: float) -> float:
    """The most that shared randomness can add to the sum of two mean squared errors."""
    return 2 * math.sqrt(first) * math.sqrt(second)


def size_for(eps: float, delta: float, constant: float) -> int:
    """The size at which a variance of constant · ‖A‖²‖B‖² / size meets eps and delta."""
    eps, delta = settings.fraction("eps", eps, allow_one=True), settings.fraction("delta", delta)
    return math.ceil(min(constant / eps / eps / delta, 2.0**62) * (1 - 1e-12))
