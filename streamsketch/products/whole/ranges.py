"""A product P to an accuracy, as a QB of P, which is never formed.

Q spans P times random vectors, and grows in blocks until the error on a few other vectors, the
probes, is small enough. Then B = QᵀP.

Martinsson and Voronin, "A randomized blocked algorithm for efficiently computing rank-revealing
factorizations of matrices", 2016.
"""

from __future__ import annotations

import math

import numpy as np

from streamsketch import tuning
from streamsketch.kernels.draws import normals
from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array, sum_squares
from streamsketch.numerics.randomness import bits, counters, derive
from streamsketch.products.accuracy import ProbedBound
from streamsketch.products.whole.pair import Estimate, Pair, chi_squared

_PROBES = tuning.RANGE_PROBES
_FIRST_BLOCK = 16
_NORMAL_COST = 1500.0  # of drawing one
_SEARCH_SHARE = 0.2  # of the budget: the most that is spent on a rank that may not be enough


def low_rank(pair: Pair, accuracy: float, total: float, budget: float, key: int) -> Estimate | None:
    """The QB, or None once it is seen to cost more than the ``budget``.

    ``total`` is the sum of the terms' norms.
    """
    basis, probed, seen = np.zeros((0, pair.a.width)), np.zeros((0, pair.a.width)), 0.0
    block, spent, drawn = _FIRST_BLOCK + _PROBES, _NORMAL_COST * _PROBES * pair.b.width, 0
    most = min(pair.a.width, pair.b.width, len(pair)) // 2
    while len(basis) + block <= most:
        spent += pair.probing_cost(block) + 8 * (len(basis) + block) * block * pair.a.width
        if spent > _SEARCH_SHARE * budget:
            break
        vectors = _signs(derive(key, drawn), block, pair.b.width)
        if not drawn:  # the probes are Gaussian, so that their error has a known law
            vectors[:_PROBES] = normals(bits(np.uint64(key), counters(_PROBES)), pair.b.width)
        images = pair.times(vectors) / total
        drawn, seen = drawn + block, seen + sum_squares(images)
        if not len(probed):
            probed, images = images[:_PROBES], images[_PROBES:]
        basis = linalg.orthonormal(np.concatenate([basis, images]))
        errors, margin = _squared_errors(probed, basis)
        allowed = accuracy**2 * seen / drawn
        if margin * errors[-1] <= allowed:
            # A little to spare, since the norm is known only roughly as yet.
            rank = min(int((2 * margin * errors > allowed).sum()) + 1, len(basis))
            spent += pair.probing_cost(rank)
            found = _factored(pair, basis[:rank], probed, accuracy, total)
            if found or pair.hides(math.sqrt(allowed) / 2, 1.0):
                return found
        # The error's fall slows down, so its pace so far gives the least rank that could do.
        half = len(basis) // 2
        pace = (errors[half - 1] - errors[-1]) / (len(basis) - half)
        more = max(errors[-1] - allowed / margin, 0.0) / (pace + 1e-300)
        rank = int(min(len(basis) + more, most))
        if pair.probing_cost(2 * rank - len(basis)) + rank * pair.entries > budget - spent:
            break
        block = len(basis)
    return None


def _factored(
    pair: Pair, basis: Array, probed: Array, accuracy: float, total: float
) -> Estimate | None:
    """The QB for this Q, if it is accurate enough beside its own norm."""
    right = pair.b.rmatmat(pair.a.matmat(basis))
    errors, margin = _squared_errors(probed, basis)
    error = total * math.sqrt(errors[-1])
    norm = math.hypot(math.sqrt(sum_squares(right)), error)
    if math.sqrt(margin) * error > accuracy * norm or pair.hides(accuracy * norm / 2, total):
        return None
    factors = basis.T.astype(pair.a.dtype), right.astype(pair.a.dtype)
    bound = ProbedBound(error, _PROBES, 4 * float(np.finfo(pair.a.dtype).eps) * total)
    return Estimate("lowrank", *factors, error**2, bound, norm)


def _squared_errors(probed: Array, basis: Array) -> tuple[Array, float]:
    """The squared error after each row of the basis, and the factor by which the last may be low.

    That factor is the larger, the fewer directions the error has.
    """
    along = probed @ basis.T
    rest = probed - along @ basis
    gram = rest @ rest.T
    if not (last := gram.trace() / _PROBES):
        gram, last = np.eye(_PROBES), 0.0
    gram /= gram.trace() / _PROBES
    overlap = sum_squares(np.triu(gram, 1)) / math.comb(_PROBES, 2)
    freedom = _PROBES * max(1 / (overlap + 1e-9), 1.0)
    later = np.append((along[:, :0:-1] ** 2).mean(axis=0).cumsum()[::-1], 0.0)
    return last + later, 1 / chi_squared(freedom, 1 - tuning.MISS_CHANCE)


def _signs(key: int, count: int, width: int) -> Array:
    words = bits(np.uint64(key), counters(-(-count * width // 64))).astype("<u8")
    return np.unpackbits(words.view(np.uint8), count=count * width).reshape(count, width) * 2.0 - 1
