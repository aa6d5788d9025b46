"""`Grouped`: a sketch for each value of some key columns."""

from streamsketch.grouping import summary  # noqa: F401 (it registers itself)
