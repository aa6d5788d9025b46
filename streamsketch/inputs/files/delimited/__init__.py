"""CSV and TSV, as programs, spreadsheets and people write them.

``text`` decodes the bytes and cuts them into chunks of whole records, ``layout`` finds the
separator and the header, ``cells`` knows how numbers are spelled, and ``reader`` joins them.
"""

from streamsketch.inputs.files.delimited.reader import read

__all__ = ["read"]
