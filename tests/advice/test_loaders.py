"""The advice for what a torch ``DataLoader`` yields."""

import re

import numpy as np
import pytest

import streamsketch as ss
from tests.advice.small import X, consumed, estimate, gram, spectrum, square
from tests.support.advice import refused

pytestmark = pytest.mark.heavy


@pytest.fixture
def torch():
    import torch

    return torch


def test_samples_are_lists_of_numbers(torch):
    loader = torch.utils.data.DataLoader(X.tolist(), batch_size=5)
    with refused(lambda: consumed(loader), "one number for each sample") as advice:
        code = advice.quoting("give (").partition("give ")[2]
        found = estimate(consumed(eval(code, {"torch": torch, "loader": loader})))
        advice.follow("(torch.stack(batch, 1) for batch in loader)", found, square(X))


def test_samples_have_several_fields(torch):
    fields = torch.utils.data.TensorDataset(*map(torch.tensor, (X, X[:, 0], X)))
    names = {"loader": torch.utils.data.DataLoader(fields, batch_size=5)}
    with refused(lambda: consumed(names["loader"], ss.QB(3)), "unclear which") as advice:
        source = eval(advice.quoting("give ").removeprefix("give "), names)
        found = consumed(source, ss.QB(3)).finalize().singular_values
        advice.follow("give (batch[0] for batch in loader)", found, spectrum(X))
    with refused(lambda: consumed(names["loader"]), "unclear which") as advice:
        codes = re.fullmatch("give (.*) or, for A and B, (.*)", advice.quoting("give ")).groups()
        alone, paired = (estimate(consumed(eval(code, names))) for code in codes)
        advice.follow("(batch[0] for batch in loader) or", alone, square(X))
        advice.follow("((batch[0], batch[1]) for batch in loader)", paired, X.T @ X[:, :1])


def test_a_field_has_another_length(torch):
    batch = {"v": torch.tensor(X), "y": torch.ones(12, dtype=float), "notes": []}
    with refused(lambda: gram(batch), "in a batch of 12 rows") as advice:
        found = gram(batch, exclude="notes")
        advice.follow("leave it out with exclude=", found, square(np.c_[X, np.ones(12)]))
