"""Compiled loops. Importing a module from here loads numba, so the rest of the package does it when first needed."""
