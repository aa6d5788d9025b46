"""Steps from raw rows to the rows that a sketch sees, for ``preprocess=``.

A step is part of the model. It is saved with a sketch and its result, must be equal in a merge,
and is applied again to whatever is scored.

>>> import streamsketch as ss
>>> from streamsketch.preprocessing import Normalize, Scale
>>> pca = ss.factorize([[3, 4], [0, 2], [8, 6]], 1, center=True, preprocess=[Normalize(), Scale()])
>>> pca.preprocess, pca.passes
([Normalize(), <Scale(), learned>], 2)
"""

from streamsketch.inputs.steps.base import Step, unpickle
from streamsketch.inputs.steps.fixed import Log1p, Normalize, Select, Weight
from streamsketch.inputs.steps.learned import FillMean, Idf, MostVariable, Scale
from streamsketch.passes.learning import fit

__all__ = [
    "FillMean",
    "Idf",
    "Log1p",
    "MostVariable",
    "Normalize",
    "Scale",
    "Select",
    "Step",
    "Weight",
    "fit",
    "unpickle",
]
