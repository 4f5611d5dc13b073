"""Grids of experiments that resume, in local processes or on a Dask cluster."""
