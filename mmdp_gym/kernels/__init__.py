"""Compiled loops. Importing a module from here loads numba, so the rest of the package does it when first needed.

numba refreshes a cached kernel only when that kernel's own file changes, so kernels do not call across files.
"""
