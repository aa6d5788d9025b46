"""What is done to a row before any sketch sees it. `streamsketch.preprocessing` is its public face.

To add a step, subclass `Step` in ``fixed.py`` or, if it needs statistics, `Learning` in
``learned.py``, and export it. Saving, comparing and learning come from those base classes.
"""
