"""Where and for how long work runs: the clock, progress, child processes, clusters and users' own code."""

from contextlib import suppress

# SciPy may need this module later, and it cannot load once the main thread has ended.
with suppress(RuntimeError):
    import concurrent.futures.thread  # noqa: F401
