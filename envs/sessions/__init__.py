"""A car park's model and its recorded days, from a table of charging sessions."""

from mmdp_gym.envs.sessions.fitting import fit_sessions

__all__ = ["fit_sessions"]
