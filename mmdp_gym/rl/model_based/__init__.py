"""Model-based learning: estimate each agent's model from its steps, and plan on the estimate. It needs no torch."""
