"""The grants that have been asked for lately, and the best way to mix them."""

from collections import deque
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats, Ints, offsets
from mmdp_gym.planners.lp.highs import load_model, new_solver, run_interruptibly
from mmdp_gym.planners.preallocation.allocation_model import cohorts
from mmdp_gym.planners.preallocation.incumbent import Incumbent
from mmdp_gym.runtime.clock import Clock

_MAX_ROUNDS = 400
_MAX_GRANTS = 8000
# A share this close below a whole number of agents is that number, but for HiGHS's tolerance.
_WHOLE = 1e-6


class Mix(NamedTuple):
    requests: Floats
    """One for each agent. Together they may exceed the limits by what rounding adds."""
    order: Ints
    """The agents, those whose requests were not rounded up first."""
    prices: Floats


class RequestPool:
    """Recent requests, and the grants of the best allocation."""

    def __init__(self, incumbent: Incumbent) -> None:
        self._incumbent = incumbent
        self._model = incumbent.model
        rounds = int(np.clip(_MAX_GRANTS // len(self._model.top), 4, _MAX_ROUNDS))
        self._rounds: deque[tuple[Ints, Floats, Floats]] = deque(maxlen=rounds)

    def add(self, requests: Floats, values: Floats) -> None:
        """A request of each type."""
        self._rounds.append((np.arange(len(requests)), requests, values))

    def favourites(self, prices: Floats) -> Floats:
        """Each type's most profitable grant."""
        types, grants, values = self._contents()
        order = np.lexsort((self._model.problem.per_constraint(grants) @ prices - values, types))
        return grants[order[np.unique(types[order], return_index=True)[1]]]

    def mix(self, clock: Clock) -> Mix | None:
        """Solve the LP that shares each type's agents among its grants, and round it. None if it is not solved.

        Equal agents all ask for the same at any prices, so this is how they come to take turns.
        """
        from scipy.sparse import csc_array, vstack

        model = self._model
        counts = self._model.problem.type_counts.astype(np.float64)
        types, grants, values = self._contents()
        distinct = cohorts(types, grants)[0]
        distinct = distinct[np.argsort(types[distinct], kind="stable")]
        types = types[distinct]
        grants = grants[distinct]
        values = values[distinct]
        use = csc_array((model.problem.per_constraint(grants) / model.unit).T)
        membership = csc_array((np.ones(len(types)), (types, np.arange(len(types)))))
        lower = np.concatenate([np.full(len(model.unit), -np.inf), counts])
        upper = np.concatenate([model.supply / model.unit, counts])
        solver = new_solver()
        scale = len(model.types) / self._incumbent.size
        load_model(solver, values * scale, vstack([use, membership], format="csc"), (lower, upper))
        if run_interruptibly(solver, clock) != "kOptimal":
            return None
        solution = solver.getSolution()
        shares = np.maximum(solution.col_value, 0)
        takers = np.floor(shares + _WHOLE).astype(np.int64)
        # Each type's remaining agents go to the grants with the largest remainders.
        ranked = np.lexsort((takers - shares, types))
        rank = np.arange(len(types)) - offsets(np.bincount(types))[types]
        extra = ranked[rank < (counts - np.bincount(types, takers))[types]]
        chosen = np.concatenate([np.repeat(np.arange(len(types)), takers), extra[np.argsort((takers - shares)[extra])]])
        order = np.empty(len(chosen), np.int64)
        order[np.argsort(types[chosen], kind="stable")] = np.argsort(model.types, kind="stable")
        prices = np.maximum(solution.row_dual[: len(model.unit)], 0) / model.unit / scale
        return Mix(grants[chosen[order.argsort()]], order, prices)

    def _contents(self) -> tuple[Ints, Floats, Floats]:
        incumbent = self._incumbent
        model = self._model
        first = cohorts(model.types, incumbent.allocation)[0]
        best = model.types[first], incumbent.allocation[first], incumbent.values[first]
        types, grants, values = map(np.concatenate, zip(best, *self._rounds, strict=True))
        return types, grants, values
