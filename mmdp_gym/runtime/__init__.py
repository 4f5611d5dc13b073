"""Where and for how long work runs: the clock, progress, child processes, clusters and users' own code."""
