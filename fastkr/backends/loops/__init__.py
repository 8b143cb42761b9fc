"""The Numba back end. Each file is the twin of the C file of its name, which explains the layouts.

Only `runtime.calls` and `backends.gaussian` import these, when a loop is first needed.
"""
