"""The best responses of a whole team to prices, as totals or as tables."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mmdp_gym.arrays import Bools, Floats, Ints, offsets
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.tables import N_ACTIONS, N_STATES

if TYPE_CHECKING:
    from mmdp_gym.planners.lp.best_response import Workspace
    from mmdp_gym.planners.lp.lane_tables import Mask

# Stands for an infinite price, whose product with no use must be 0.
_HIGHEST_PRICE = 1e150
# Two actions use equally little if they differ by this part of it. Probabilities sum to 1 only within 1e-13.
_TIE = 1e-12
# Past this, tables take a byte for each action, which is worth compiling the kernels a second time.
_MANY_ENTRIES = 2**24
_MAX_BLOCKS = 256
# Threads share out sections, which are runs of whole blocks, so that no two add to one total.
_MAX_SECTIONS = 16


class ActionMask(NamedTuple):
    """The actions that agents choose among."""

    everywhere: "Mask"
    reachable: "Mask"


class Responder:
    """Solves every type's MDP at given prices, and adds up the results by block.

    Block b has the types from `first_type[b]` to `first_type[b + 1]`: one each, unless there are very many.

    Prices come as `terms`: minus the price of each constraint, and last the weight of the return.
    """

    def __init__(self, problem: Problem, *, in_blocks: bool = True, use: Floats | None = None) -> None:
        """`use` takes the place of `problem.tables.use`."""
        from mmdp_gym.planners.lp.lane_tables import batch_types
        from mmdp_gym.planners.lp.lanes import new_table

        self._problem = problem
        self._index = problem.constraint_of.copy()
        n_types = len(problem.types)
        self._n_blocks = min(n_types, _MAX_BLOCKS) if in_blocks else n_types
        self.first_type = np.arange(self._n_blocks + 1) * n_types // self._n_blocks
        block_of = np.repeat(np.arange(self._n_blocks), np.diff(self.first_type))
        blocks_are_shared = self._n_blocks < n_types
        section_of = block_of * _MAX_SECTIONS // self._n_blocks * blocks_are_shared
        tables = problem.tables if use is None else problem.tables._replace(use=use)
        self._batches, allowed = batch_types(tables, problem.horizon, section_of)
        types = self._batches.types
        layout = self._batches.layout
        self._rows = np.where(types < 0, -1, block_of[types])
        self._counts = new_table(*types.shape)
        self._counts[:] = np.where(types < 0, 0, problem.type_counts[types]).reshape(self._counts.shape)
        pieces = section_of[types[:, 0]] if blocks_are_shared else np.arange(len(types))
        self._piece_starts: list[int] = np.flatnonzero(np.diff(pieces, prepend=-1, append=-1)).tolist()
        pairs = layout[:, N_STATES] * layout[:, N_ACTIONS]
        self._sizes = types.shape[1], problem.horizon, len(problem.limits), layout[:, N_STATES].max(), pairs.max()
        self._spaces: dict[int, Workspace] = {}
        self.allowed = self._action_mask(allowed)
        moves = self._batches.moves
        self._work = np.count_nonzero(self.allowed.reachable) * (1 + len(moves.key) / len(moves.starts))

    @staticmethod
    def terms(prices: Floats, reward_weight: float) -> Floats:
        """The form in which the other methods take prices."""
        return np.append(-np.clip(prices, -_HIGHEST_PRICE, _HIGHEST_PRICE), reward_weight)

    def totals(self, terms: Floats, action_mask: ActionMask) -> tuple[Floats, Floats]:
        """For each block, the expected return of all its agents and their expected use per constraint."""
        from mmdp_gym.kernels.compile import in_slices
        from mmdp_gym.planners.lp.best_response import add_responses

        out = np.zeros((self._n_blocks, len(terms)))
        starts = self._piece_starts

        def respond(low: int, high: int) -> None:
            team = action_mask.reachable, self._index, self._counts, self._rows
            add_responses(self._batches, starts[low], starts[high], *team, self._space(low, terms), out)

        in_slices(respond, len(starts) - 1, self._work)
        return out[:, -1], out[:, :-1]

    def tables(self, first: Ints, origin: Ints, terms: Floats, repertoires: list[ActionMask]) -> Ints:
        """Policy tables end to end, also for the states that cannot be reached.

        Type g gets the tables from `first[g]` to `first[g + 1]`. Table i responds to `terms[origin[i]]` with the
        actions of `repertoires[origin[i]]`.
        """
        starts = offsets(np.repeat(self._problem.horizon * self._problem.type_shapes[:, 0], np.diff(first)))
        is_narrow = starts[-1] > _MANY_ENTRIES and self._problem.type_shapes[:, 1].max() <= np.iinfo(np.int8).max
        actions: Ints = np.empty(starts[-1], np.int8 if is_narrow else np.int32)
        for action_mask in {id(action_mask): action_mask for action_mask in repertoires}.values():
            is_its = np.array([other is action_mask for other in repertoires])
            self._write(action_mask, terms, (first, np.where(is_its[origin], origin, -1), starts), actions)
        return actions

    def thriftiest(self, weights: Floats) -> ActionMask:
        """The actions of all the policies with the least expected `weights . use`."""
        from mmdp_gym.planners.lp.best_response import keep_best

        mask = self.allowed.everywhere.copy()
        most_given = float(weights[self._index].sum(axis=0) @ np.maximum(-self._problem.tables.use.min(axis=1), 0))
        space = self._space(0, self.terms(weights, 0.0))
        keep_best(self._batches, mask, self._index, (_TIE, 2 * _TIE * most_given), space)
        return self._action_mask(mask)

    def actions_of(self, action_mask: ActionMask, g: int) -> Bools:
        """`(horizon, S, A)`: whether type `g` may take each action."""
        from mmdp_gym.planners.lp.lane_tables import MASK

        [(batch, lane)] = np.argwhere(self._batches.types == g)
        start, stride = self._batches.layout[batch, MASK:]
        n_states, n_actions = self._problem.type_shapes[g]
        lanes = action_mask.everywhere[start : start + stride * self._problem.horizon]
        may_take: Bools = (lanes.reshape(self._problem.horizon, -1, n_actions)[:, :n_states] >> lane) & 1 == 1
        return may_take

    def _write(self, action_mask: ActionMask, terms: Floats, orders: tuple[Ints, Ints, Ints], actions: Ints) -> None:
        from mmdp_gym.kernels.compile import in_slices
        from mmdp_gym.planners.lp.best_response import write_responses

        def write(low: int, high: int) -> None:
            space = self._space(low, terms[0])
            write_responses(
                self._batches, low, high, action_mask.everywhere, self._index, terms, orders, space, actions
            )

        in_slices(write, len(self._rows), len(actions))

    def _action_mask(self, everywhere: "Mask") -> ActionMask:
        from mmdp_gym.planners.lp.lane_tables import keep_reachable

        reachable = everywhere.copy()
        keep_reachable(self._batches, self._problem.horizon, reachable)
        return ActionMask(everywhere, reachable)

    def _space(self, owner: int, terms: Floats) -> "Workspace":
        """Scratch for the thread whose slice starts at `owner`, with these prices in every lane."""
        from mmdp_gym.planners.lp.best_response import Workspace

        if owner not in self._spaces:
            self._spaces[owner] = Workspace.of(*self._sizes)
        self._spaces[owner].terms.T[:] = terms
        return self._spaces[owner]
