"""A stream of Arrow batches as one table in a file, in bounded memory."""

from streamsketch.storage.tables.schemas import Stream, in_one_schema
from streamsketch.storage.tables.writers import SUFFIXES, write

__all__ = ["SUFFIXES", "Stream", "in_one_schema", "write"]
