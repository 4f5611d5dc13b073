"""An agent's fixed features: a short fingerprint of its model, by which a shared network tells agents apart.

Each of the three tables is projected onto a few fixed waves. Similar models get similar features, and an agent's
features do not depend on its team, so a network trained on one team can act for another.
"""

import numpy as np
from numpy.typing import NDArray

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.model.agent import AgentModel

# Square roots of primes, so that no wave repeats another.
_FREQUENCIES = 2 * np.pi * np.sqrt([2, 3, 5, 7, 11, 13, 17, 19])

N_FEATURES = 3 * len(_FREQUENCIES)


def fingerprint(agent: AgentModel) -> NDArray[np.float32]:
    """`N_FEATURES` numbers from -1 to 1."""
    rows = agent.rows
    parts = [_projected(rows.row_of_entries() * agent.n_states + rows.next_state, rows.probability)]
    parts += [_projected(np.flatnonzero(table), table[table != 0]) for table in (agent.rewards, agent.consumption)]
    return np.tanh(np.concatenate(parts), dtype=np.float32)


def _projected(places: Ints, values: Floats) -> Floats:
    norm = float(np.linalg.norm(values)) or 1.0
    # The table's size shifts the waves rather than scaling them, which keeps the result near 1 in any units.
    return np.array([values @ np.cos(frequency * places + np.log(norm)) / norm for frequency in _FREQUENCIES])
