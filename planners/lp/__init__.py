"""What the planners' linear programs are made of: the HiGHS wrapper, an agent's flow, and pricing."""
