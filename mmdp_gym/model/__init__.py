"""What a problem is: agents, the resources that they share, and the packed tables that the kernels read."""
