"""One agent's occupancy polytope (Altman 1999), over the states that it can reach.

There is a variable x[t, s, a] for each allowed action in each reachable state: the probability of being in s at
step t and taking a. Each reachable (t, s) has a row that conserves flow:

    sum_a x[t, s, a] - sum_(s', a') x[t - 1, s', a'] T(s', a', s) = P(start in s) if t == 0 else 0
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats, Ints, spans
from mmdp_gym.model.agent import AgentModel

if TYPE_CHECKING:
    from scipy.sparse import csc_array


class Flow(NamedTuple):
    """`matrix @ x == supply`. The other fields have an entry for each variable."""

    matrix: "csc_array[np.float64]"
    supply: Floats
    step: Ints
    state: Ints
    action: Ints
    reward: Floats
    use: Floats
    """`(variables, k)`."""


def flow_of(agent: AgentModel, horizon: int) -> Flow:
    from scipy.sparse import csc_array

    shape = (horizon, agent.n_states, agent.n_actions)
    rows = agent.rows
    allowed = np.broadcast_to(agent.allowed, shape)
    lengths = np.diff(rows.starts)

    def row_index(step: Ints | int, state: Ints, action: Ints) -> Ints:
        return ((step * agent.n_states + state) * agent.n_actions + action) % rows.n_rows

    reachable = np.zeros(shape[:2], dtype=np.bool_)
    reachable[0] = agent.initial_distribution > 0
    for t in range(horizon - 1):
        taken = row_index(t, *np.nonzero(allowed[t] & reachable[t, :, None]))
        reachable[t + 1, rows.next_state[spans(rows.starts[taken], lengths[taken])]] = True

    step, state, action = np.nonzero(allowed & reachable[..., None])
    node = (np.cumsum(reachable) - 1).reshape(reachable.shape)
    row = row_index(step, state, action)
    successors = np.where(step < horizon - 1, lengths[row], 0)
    entries = spans(rows.starts[row], successors)
    source = np.repeat(np.arange(len(row)), successors)
    values = np.concatenate([np.ones(len(row)), -rows.probability[entries]])
    nodes = np.concatenate([node[step, state], node[step[source] + 1, rows.next_state[entries]]])
    supply = np.zeros(int(reachable.sum()))
    supply[: reachable[0].sum()] = agent.initial_distribution[reachable[0]]
    return Flow(
        csc_array((values, (nodes, np.concatenate([np.arange(len(row)), source]))), shape=(len(supply), len(row))),
        supply,
        step,
        state,
        action,
        np.broadcast_to(agent.rewards, shape)[step, state, action],
        np.broadcast_to(agent.consumption, (*shape, agent.n_resources))[step, state, action],
    )
