"""All agent types of a problem in a few flat arrays: the form that the compiled kernels read.

The entry for step `t`, state `s` and action `a` of type `g` lies at

    layout[g, X] + t * layout[g, X + 1] + s * layout[g, N_ACTIONS] + a

where X is ROWS (for `starts`), REWARD, USE or EXECUTED. The stride is 0 for a table that holds at all steps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats, Ints, offsets
from mmdp_gym.model.agent import AgentModel

N_STATES, N_ACTIONS, INITIAL, ROWS, REWARD, USE, EXECUTED = 0, 1, 2, 3, 5, 7, 9


class Tables(NamedTuple):
    layout: Ints
    starts: Ints
    next_state: Ints
    probability: Floats
    reward: Floats
    use: Floats
    """`(k, entries)`."""
    executed: Ints
    """The action that runs when `a` is chosen: `a` itself if allowed, else the state's first allowed action."""
    initial: Floats


class PolicyTables(NamedTuple):
    """A team's policies in the form that the compiled kernels read. One of `actions` and `probabilities` is empty."""

    first: Ints
    weights: Floats
    starts: Ints
    actions: Ints
    probabilities: Floats


def pack(types: Sequence[AgentModel]) -> Tables:
    layout = np.empty((len(types), EXECUTED + 2), dtype=np.int64)
    layout[:, :INITIAL] = [agent.rewards.shape[-2:] for agent in types]
    layout[:, INITIAL] = offsets(layout[:, N_STATES])[:-1]
    pairs = layout[:, N_STATES] * layout[:, N_ACTIONS]
    axes = [agent.time_axes() for agent in types]
    for column, table in ((ROWS, "transitions"), (REWARD, "rewards"), (USE, "consumption"), (EXECUTED, "allowed")):
        steps = np.array([axis[table] for axis in axes])
        layout[:, column] = offsets(steps * pairs)[:-1]
        layout[:, column + 1] = np.where(steps > 1, pairs, 0)
    return Tables(
        layout,
        offsets(np.concatenate([np.diff(agent.rows.starts) for agent in types])),
        np.concatenate([agent.rows.next_state for agent in types]),
        np.concatenate([agent.rows.probability for agent in types]),
        np.concatenate([_if_allowed(agent, agent.rewards[..., None]).ravel() for agent in types]),
        np.concatenate(
            [_if_allowed(agent, agent.consumption).reshape(-1, agent.n_resources) for agent in types]
        ).T.copy(),
        np.concatenate([_executed(agent).ravel() for agent in types]).astype(np.int32),
        np.concatenate([agent.initial_distribution for agent in types]),
    )


def _executed(agent: AgentModel) -> Ints:
    return np.where(agent.allowed, np.arange(agent.n_actions), agent.allowed.argmax(axis=-1)[..., None])


def _if_allowed(agent: AgentModel, table: Floats) -> Floats:
    """Zero a `([T,] S, A, k)` table at forbidden actions, so that a filler there distorts no scale or lattice."""
    allowed = np.asarray(agent.allowed.any(axis=0)) if table.ndim == agent.allowed.ndim == 3 else agent.allowed
    return np.where(allowed[..., None], table, 0.0)
