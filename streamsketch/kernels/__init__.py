"""All compiled code, and all that touches threads.

A kernel is a numba function behind a plain wrapper. It is here only because some whole job runs at
least 1.25 times as fast with it as with a library call: see ``python -m benchmarks kernels``.
"""
