"""Where and for how long work runs: the clock, progress, child processes and clusters."""
