"""The arbiter: a central controller that sees every agent's state, and serves those who gain most."""
