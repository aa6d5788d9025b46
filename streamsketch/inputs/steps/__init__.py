"""The preprocessing steps, which change rows before a sketch sees them.

To add a step, subclass `Step` in ``fixed.py`` or, if it needs statistics, `Learning` in
``learned.py``, and export it from `streamsketch.preprocessing`. The base classes do the rest.
"""
