"""The trainer behind `PPO` and `PPOLagrangian`."""
