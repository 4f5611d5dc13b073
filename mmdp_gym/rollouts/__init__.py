"""Rollouts: an actor plays episodes on a stage, a tally adds them up, and a report states the result."""
