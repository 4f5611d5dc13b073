"""Comparisons, sweeps and plots: the part of the package that knows every domain and every planner."""
