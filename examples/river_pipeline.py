"""A river pipeline under progressive validation: each row is predicted before it is learned.

The data is river's bundled set of web pages, some of which are phishing.
"""

from __future__ import annotations

from typing import Any

from river import datasets, dummy, evaluate, linear_model, metrics, preprocessing

from streamsketch.integrations.river import OnlinePCA, RandomProjector


def accuracy(model: Any) -> float:
    return float(
        evaluate.progressive_val_score(datasets.Phishing(), model, metrics.Accuracy()).get()
    )


def compare() -> dict[str, float]:
    scale, classify = preprocessing.StandardScaler, linear_model.LogisticRegression
    models = {
        "the commoner class": dummy.PriorClassifier(),
        "3 random projections": scale() | RandomProjector(3, seed=0) | classify(),
        "3 principal components": scale() | OnlinePCA(3, seed=0) | classify(),
        "all 9 features": scale() | classify(),
    }
    return {name: accuracy(model) for name, model in models.items()}


def main() -> None:
    for name, score in compare().items():
        print(f"{name:<24} accuracy {score:.1%}")


if __name__ == "__main__":
    main()
