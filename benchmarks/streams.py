"""Streams that are hard to sample. Each is float32, and takes its numbers of rows and features."""

from __future__ import annotations

import itertools
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import data


def shifted_images(folder: Path) -> Any:
    """Fashion-MNIST's images, in 16 shifts of up to two pixels, sorted by class and then shift."""
    images, classes = data.fashion(folder)
    squares = images[np.argsort(classes, kind="stable")].reshape(10, -1, 28, 28).astype(np.float32)
    out = np.empty((10, 16, *squares.shape[1:]), np.float32)
    for number, shift in enumerate(itertools.product(range(-2, 2), repeat=2)):
        out[:, number] = np.roll(squares, shift, axis=(2, 3))
    return out.reshape(-1, 784)


def noisy_embeddings(rows: int) -> Any:
    """Word embeddings drawn at random, plus noise of a tenth of their standard deviation."""
    rng, words = np.random.default_rng(0), data.embeddings()
    matrix = words[rng.integers(len(words), size=rows)]
    for batch in data.batches(matrix):
        batch += 0.1 * words.std() * rng.standard_normal(batch.shape, np.float32)
    return matrix


def harmonic(rows: int, width: int) -> Any:
    """Normal features, of which number j has the variance 1 / j."""
    matrix = np.random.default_rng(0).standard_normal((rows, width), np.float32)
    matrix /= np.sqrt(np.arange(1, width + 1, dtype=np.float32))
    return matrix


def lognormal_lengths(rows: int, width: int) -> Any:
    matrix = harmonic(rows, width)
    matrix *= np.random.default_rng(1).lognormal(size=(rows, 1))
    return matrix


def five_large_rows(rows: int, width: int) -> Any:
    """Each adds a variance of 0.49 to a weak feature. Among a million rows, that takes 700."""
    matrix = harmonic(rows, width)
    matrix[np.arange(2, 7) * rows // 7, width - np.arange(1, 6)] += 0.7 * rows**0.5
    return matrix


def late_direction(rows: int, width: int) -> Any:
    """Rows of unit length, of which the last 2% have a direction of their own."""
    matrix = harmonic(rows, width)
    matrix[-rows // 50 :, -1] *= 6 * width**0.5
    matrix /= np.linalg.norm(matrix, axis=1, keepdims=True)
    return matrix


def weak_spikes(rows: int, width: int) -> Any:
    matrix = np.random.default_rng(0).standard_normal((rows, width), np.float32)
    matrix[:, :5] *= np.sqrt(1 + np.array([9, 1.5, 0.6, 0.3, 0.15], np.float32))
    return matrix


def giant_first_row(rows: int, width: int) -> Any:
    """Five large rows follow, which must not be hidden by it."""
    matrix = five_large_rows(rows, width)
    matrix[0] *= 1e6
    return matrix


def giant_late_row(rows: int, width: int) -> Any:
    matrix = five_large_rows(rows, width)
    matrix[rows // 2] *= 1e6
    return matrix


def rare_clusters(rows: int, width: int) -> Any:
    """Clusters of 10 to 3,000 rows, in random places, each with a variance of about 0.2."""
    rng, matrix = np.random.default_rng(1), harmonic(rows, width)
    for count in (10, 30, 100, 300, 1000, 3000):
        center = rng.normal(size=width)
        center *= (rng.uniform(0.15, 0.25) * rows / count) ** 0.5 / np.linalg.norm(center)
        matrix[rng.choice(rows, count, replace=False)] += center
    return matrix


def late_regime(rows: int, width: int) -> Any:
    """The last twentieth has its variances in the opposite order, and rows five times as long."""
    matrix = harmonic(rows, width)
    matrix[-rows // 20 :] = 5 * matrix[-rows // 20 :, ::-1] + 1
    return matrix


def mixed_units(rows: int, width: int) -> Any:
    """Three features dwarf the others, in which the five large rows are."""
    matrix = five_large_rows(rows, width)
    matrix[:, :3] *= np.float32([1e7, 1e4, 1e2])
    return matrix


def dominant_direction(rows: int, width: int) -> Any:
    """All features share one factor, beside which the five large rows are ordinary."""
    factor = np.random.default_rng(1).standard_normal((rows, 1), np.float32)
    matrix = five_large_rows(rows, width)
    matrix += 300 * factor
    return matrix


def drifting(rows: int, width: int) -> Any:
    """Each of ten features follows a random walk."""
    matrix = harmonic(rows, width)
    matrix[:, -10:] += np.random.default_rng(1).normal(size=(rows, 10)).cumsum(axis=0) / 300
    return matrix


def equal_variances(rows: int, width: int) -> Any:
    """The first 30 features have one variance, so sampling alone puts them in order."""
    matrix = np.random.default_rng(0).standard_normal((rows, width), np.float32)
    matrix[:, :30] *= 4
    return matrix
