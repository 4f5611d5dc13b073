"""Limits from spreadsheets. `limits` has the steps in order; each other module is one of them."""
