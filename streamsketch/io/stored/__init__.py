"""Files of arrays, most of which can be read from any row on: HDF5, netCDF, zarr, NumPy and more.

``hdf5``, ``zarr`` and ``classic`` open a file as a ``tree`` of arrays, in which ``layouts`` finds
the matrix and its labels. ``flat`` opens files that hold only numbers. Either way the result is an
`Opened`, whose values ``matrices`` cuts into batches.
"""
