"""Files and URLs, read as batches. Nothing here knows a sketch.

``files.read`` takes a ``records.Request`` and yields ``records.FileBatch``. ``formats`` lists the
readers, which are in the four folders, and ``paths`` turns folders and globs into files.
"""
