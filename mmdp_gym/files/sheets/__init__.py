"""Spreadsheets. `limits` and `observed_states` read them, and the other modules are their steps."""
