"""Measuring the models of other libraries, and the envs that they train in."""
