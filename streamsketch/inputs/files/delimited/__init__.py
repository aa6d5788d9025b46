"""Delimited text, as programs, spreadsheets and people write it.

``text`` decodes the bytes and cuts them into chunks of whole records. ``separators`` and ``header``
find the ``layout``, ``cells`` knows how numbers are spelled, ``table`` and ``convert`` parse a
chunk, ``gaps`` accounts for empty rows, ``advice`` recognizes text that is no plain table, and
``reader`` joins them.
"""

from streamsketch.inputs.files.delimited.reader import is_vec, read, refuse_vec

__all__ = ["is_vec", "read", "refuse_vec"]
