"""Planners that keep the limits in expectation."""
