"""What MILP and LDDGAPS share.

A grant is `(horizon, k)`: the most that one agent may use of each resource in each step. A negative one obliges
it to give. An allocation is a grant for every agent, `(agents, horizon, k)`, whose sums keep the limits in every
scenario.
"""
