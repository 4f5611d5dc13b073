"""What a planner returns: a policy for every agent, and how it came about."""
