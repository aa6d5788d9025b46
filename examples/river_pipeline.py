"""A river pipeline under progressive validation: each row is predicted before it is learned.

The data is river's bundled set of image segments, with 18 correlated features and seven classes.
"""

from __future__ import annotations

from typing import Any

from river import datasets, dummy, evaluate, linear_model, metrics, preprocessing

from streamsketch.integrations.river import OnlinePCA, RandomProjector


def accuracy(model: Any) -> float:
    segments = datasets.ImageSegments()
    return float(evaluate.progressive_val_score(segments, model, metrics.Accuracy()).get())


def compare() -> dict[str, float]:
    scale, classify = preprocessing.StandardScaler, linear_model.SoftmaxRegression
    steady = OnlinePCA(14, whiten=True, align=True, seed=0)
    models = {
        "the commonest class": dummy.PriorClassifier(),
        "14 random projections": scale() | RandomProjector(14, seed=0) | classify(),
        "14 principal components": scale() | OnlinePCA(14, seed=0) | classify(),
        "all 18 features": scale() | classify(),
        "14 whitened and aligned": scale() | steady | classify(),
    }
    return {name: accuracy(model) for name, model in models.items()}


def main() -> None:
    for name, score in compare().items():
        print(f"{name:<24} accuracy {score:.1%}")


if __name__ == "__main__":
    main()
