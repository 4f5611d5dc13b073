"""An agent's fixed features: a short fingerprint of its model, by which a shared network tells agents apart.

Each of the three tables is projected onto a few fixed waves. Similar models get similar features, and an agent's
features do not depend on its team, so a network trained on one team can act for another.
"""

import numpy as np
from numpy.typing import NDArray

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.model.agent import AgentModel
from mmdp_gym.model.problem import Problem

# Square roots of primes, so that no wave repeats another.
_FREQUENCIES = 2 * np.pi * np.sqrt([2, 3, 5, 7, 11, 13, 17, 19])

N_FEATURES = 3 * len(_FREQUENCIES)

_TYPES_COMPARED = 256
# A smaller difference between fingerprints is left small: it may be mere rounding.
_MIN_CONTRAST = 1e-2


def fingerprint(agent: AgentModel) -> NDArray[np.float32]:
    """`N_FEATURES` numbers from -1 to 1."""
    rows = agent.rows
    parts = [_projected(rows.row_of_entries() * agent.n_states + rows.next_state, rows.probability)]
    parts += [_projected(np.flatnonzero(table), table[table != 0]) for table in (agent.rewards, agent.consumption)]
    return np.tanh(np.concatenate(parts), dtype=np.float32)


class Contrasts:
    """Fingerprints as they differ within one team. Those of like agents lie too close for a network to part them."""

    def __init__(self, problem: Problem) -> None:
        self._types = problem.types
        self._features = np.empty((len(problem.types), N_FEATURES), dtype=np.float32)
        self._known = np.zeros(len(problem.types), dtype=np.bool_)
        some = np.unique(np.linspace(0, len(problem.types) - 1, _TYPES_COMPARED).astype(int))
        fingerprints = np.array([fingerprint(problem.types[kind]) for kind in some])
        self._centre = fingerprints.mean(axis=0)
        self._scale = np.maximum(fingerprints.std(axis=0), _MIN_CONTRAST)

    def of(self, kinds: Ints) -> NDArray[np.float32]:
        """A row of `N_FEATURES` numbers for each of these types, each of about mean 0 and deviation 1 over the team."""
        for kind in set(kinds[~self._known[kinds]].tolist()):
            self._features[kind] = (fingerprint(self._types[kind]) - self._centre) / self._scale
            self._known[kind] = True
        return self._features[kinds]


def _projected(places: Ints, values: Floats) -> Floats:
    norm = float(np.linalg.norm(values)) or 1.0
    # The table's size shifts the waves rather than scaling them, which keeps the result near 1 in any units.
    return np.array([values @ np.cos(frequency * places + np.log(norm)) / norm for frequency in _FREQUENCIES])
