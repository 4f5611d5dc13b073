"""Limits and states from spreadsheets. `limits` and `states` read them, with the other modules as their steps."""
