"""The names that pickles of earlier releases hold, and where those things are today.

Entries are only ever added. A class that is listed here takes its old state in ``__setstate__``.
"""

from __future__ import annotations

import importlib
import sys
import types

# Old module, old name: the module and the name of today.
_MOVED = {
    ("bundle", "Bundle"): ("core.bundle", "Bundle"),
    ("inputs.reading", "Reading"): ("inputs.reader", "Reader"),
    ("lowrank.passes", "factorize"): ("factorizing", "factorize"),
    ("lowrank.result", "Factorization"): ("lowrank.factorization", "Factorization"),
    ("morris", "Count"): ("counting.count", "Count"),
    ("morris", "MorrisCounter"): ("counting.morris", "MorrisCounter"),
    ("parallel", "sketch_parallel"): ("parallel.executor", "sketch_parallel"),
    ("preprocessing.learning", "fit"): ("passes.learning", "fit"),
    ("products.deflated.sketch", "DeflatedProduct"): ("products.deflated", "DeflatedProduct"),
    ("products.result", "Product"): ("products.product", "Product"),
    ("projections", "Projection"): ("numerics.projections", "Projection"),
    ("random_projection", "RandomProjection"): ("projection.random_projection", "RandomProjection"),
    ("sketch", "Sketch"): ("core.sketch", "Sketch"),
    ("sketch", "merge"): ("core.sketch", "merge"),
    ("storage", "from_bytes"): ("loading", "from_bytes"),
    ("storage", "load"): ("loading", "load"),
    ("storage", "unpickle"): ("core.saving", "unpickle"),
}


def install() -> None:
    for (old_module, old_name), (module, name) in _MOVED.items():
        today = getattr(importlib.import_module(f"streamsketch.{module}"), name)
        path = f"streamsketch.{old_module}"
        setattr(sys.modules.setdefault(path, types.ModuleType(path)), old_name, today)
