"""Planners that keep the probability of violation within alpha."""
