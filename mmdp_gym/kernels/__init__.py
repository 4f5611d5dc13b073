"""Compiling, its cache, and the loops that simulation and risk share. These load numba, so import them late."""
