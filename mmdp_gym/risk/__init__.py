"""Violation probabilities without sampling. Agents are independent, so the team's use is a convolution of theirs."""
