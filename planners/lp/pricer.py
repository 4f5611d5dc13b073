"""Each agent's best policy when use has a price, and the scales at which solvers see a problem."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mmdp_gym.arrays import Floats, Ints, offsets, spans
from mmdp_gym.checks import float_array, number
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.lp.highs import TOLERANCE
from mmdp_gym.planners.lp.responder import Responder
from mmdp_gym.plans.policies import Policies

# Of a typical price: too little to change a value by more than the solvers' tolerance, but far above rounding.
_TOKEN = TOLERANCE / 100
# Of a limit: what HiGHS's tolerance on each of many columns can add up to.
_LEEWAY = TOLERANCE * 100
# Of an expected use, since probabilities sum to 1 only within 1e-13; and of negative use, which may cancel unseen.
_SUM_ROUNDING = 1e-12
_CANCELLATION = 1e-14
# A reward this much smaller than the largest is what rounding left of 0.
_NOISE = 1e-15
# Up to this many agents in a column, the tolerance on a row is still above the rounding of its sum.
_AGENTS_PER_UNIT = 1000
# A scale serves as long as it is off by less than this factor.
_SCALE_RANGE = 100


class Responses(NamedTuple):
    """For one agent of each type asked for: its expected return and use per constraint, and the tables end to end."""

    values: Floats
    use: Floats
    actions: Ints


class Pricer:
    """Finds each agent's best policy when use has a price: `Pricer(problem).policies_at(prices)`.

    The first call prepares the problem, so keep one pricer for many prices.

    Args:
        problem: the team. Its limits play no part in the responses.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.table_sizes = problem.horizon * problem.type_shapes[:, 0]
        self._shrinkage = 1.0

    def policies_at(self, prices: ArrayLike, reward_weight: float = 1.0) -> Policies:
        """The policies that maximise `reward_weight * return - prices . use` in expectation.

        Args:
            prices: one for each constraint, in the order of `problem.limits`. Use at an infinite price is avoided
                wherever that is possible.
            reward_weight: with 0, agents only minimise what they pay.

        Returns:
            One deterministic table for each type of agent.
        """
        return self._policies(self.responder, self._terms(prices, reward_weight))

    def idle_policies(self) -> Policies:
        """The policies under which agents take and give as little as they can, whatever that earns."""
        responder = Responder(self.problem, use=np.abs(self.problem.tables.use))
        return self._policies(responder, Responder.terms(1 / self.use_scale, 0.0))

    def respond(self, prices: ArrayLike, reward_weight: float = 1.0, types: Ints | None = None) -> Responses:
        """As `policies_at`, with the figures of each type apart.

        Args:
            prices: one for each constraint.
            reward_weight: of the return.
            types: the indices in `problem.types` to answer for; all by default.

        Returns:
            The return, the use and the `(horizon, S)` table of one agent of each of those types.
        """
        counts = self.problem.type_counts
        apart = self._responder_by_type
        values, use = apart.totals(self._terms(prices, reward_weight), apart.allowed)
        chosen = slice(None) if types is None else types
        entries = spans(offsets(self.table_sizes)[:-1][chosen], self.table_sizes[chosen])
        actions = self.policies_at(prices, reward_weight).entries[entries]
        return Responses((values / counts)[chosen], (use / counts[:, None])[chosen], actions)

    @cached_property
    def responder(self) -> Responder:
        """The compiled form of the team, which the built-in planners use directly."""
        return Responder(self.problem)

    @cached_property
    def use_scale(self) -> Floats:
        """For each constraint, the size of what one agent decides on in a step.

        Neither amounts that dwarf the limit count, nor a constant that is added to all use.
        """
        problem = self.problem
        scale = np.ones(len(self.problem.limits))
        least, most = problem.use_extremes
        room = np.minimum(np.abs(problem.limits), np.abs(problem.limits - self._team_total(least)))
        for j, part in enumerate(problem.constraints.of_resource):
            sizes = np.abs(problem.tables.use[j])
            if widest := (most[:, j] - least[:, j]).max() or sizes.max():
                scale[part] = np.clip(room[part], sizes.min(where=sizes > 0, initial=widest), widest)
        return scale

    def row_scale(self, agents_per_column: float) -> Floats:
        """What to divide each constraint's row by, in an LP whose columns each stand for this many agents."""
        return self.use_scale * max(1.0, agents_per_column / _AGENTS_PER_UNIT)

    @property
    def value_scale(self) -> float:
        """The size of one agent's return. Solvers see returns and use divided by their scales, whatever the units."""
        return self._free_value_scale * self._shrinkage

    def rescale(self, team_value: float) -> bool:
        """Follow the size of what the team can earn within the limits, which may rule out its largest rewards.

        Returns whether `value_scale` changed.
        """
        wanted = min(max(team_value / self.problem.n_agents, self._smallest_reward), self._free_value_scale)
        if 1 / _SCALE_RANGE < wanted / self.value_scale < _SCALE_RANGE:
            return False
        self._shrinkage = wanted / self._free_value_scale
        return True

    @property
    def negligible(self) -> float:
        """A difference in the team's value that is lost in the solvers' tolerances."""
        return TOLERANCE * self.value_scale * self.problem.n_agents

    @property
    def price_scale(self) -> Floats:
        """For each constraint, the price at which use costs an agent about what it earns."""
        return self.value_scale / self.use_scale

    @property
    def token_prices(self) -> Floats:
        """Too low to matter, except that of two equally rewarding actions the thriftier one wins."""
        return _TOKEN * self.value_scale / self._most_slack

    @property
    def token_cost(self) -> float:
        """The most that the token prices add to a bound."""
        return _TOKEN * self.value_scale * self.problem.n_agents * len(self.use_scale)

    @property
    def free_value(self) -> float:
        """What the team can earn without limits. Unlike other bounds it has no `token_cost`, so it can be 0."""
        return float(self._free_values.sum())

    def rounding(self, block_use: Floats) -> Floats:
        """By constraint, how far two ways to add up this `(blocks, constraints)` expected use can differ."""
        size: Floats = np.abs(block_use).sum(axis=0)
        return _SUM_ROUNDING * size + _CANCELLATION * self._most_given

    def is_within(self, expected_use: Floats, limits: Floats) -> bool:
        """Whether use keeps to the limits, but for the solvers' tolerances."""
        return bool((expected_use <= limits + _LEEWAY * np.maximum(np.abs(limits), self.use_scale)).all())

    def finite(self, limits: Floats) -> Floats:
        """The same limits, with any that no team could reach lowered to one that it still cannot."""
        return np.minimum(limits, self._out_of_reach)

    def _policies(self, responder: Responder, terms: Floats) -> Policies:
        count = len(self.table_sizes)
        first = np.arange(count + 1)
        actions = responder.tables(first, np.zeros(count, np.int64), terms[None], [responder.allowed])
        return Policies(self.problem, self.problem.type_of, first, np.ones(count), actions)

    def _terms(self, prices: ArrayLike, reward_weight: float) -> Floats:
        charges = float_array("prices", prices)
        if charges.shape != self.problem.limits.shape or np.isnan(charges).any():
            raise InputError(f"prices must be {len(self.problem.limits)} numbers, one for each constraint, and not NaN")
        return Responder.terms(charges, number("reward_weight", reward_weight))

    @cached_property
    def _responder_by_type(self) -> Responder:
        return Responder(self.problem, in_blocks=False)

    @cached_property
    def _most_slack(self) -> Floats:
        """By constraint and per agent, how much of its limit the team could leave unused."""
        slack = self.finite(self.problem.limits) - self._team_total(self.problem.use_extremes[0])
        return np.maximum(slack / self.problem.n_agents, self.use_scale)

    @cached_property
    def _most_given(self) -> Floats:
        return self._team_total(np.maximum(-self.problem.use_extremes[0], 0))

    @cached_property
    def _out_of_reach(self) -> Floats:
        least, most = map(self._team_total, self.problem.use_extremes)
        return most + np.maximum(most - least, self.use_scale)

    def _team_total(self, step_use: Floats) -> Floats:
        """By constraint, what the team uses if each type uses its row of `step_use` in every step."""
        problem = self.problem
        return problem.per_constraint(np.tile(problem.type_counts @ step_use, (problem.horizon, 1)))

    @cached_property
    def _free_values(self) -> Floats:
        return self.responder.totals(Responder.terms(0 * self.use_scale, 1.0), self.responder.allowed)[0]

    @cached_property
    def _free_value_scale(self) -> float:
        size = float(np.abs(self._free_values).sum()) / self.problem.n_agents
        # Where the best is to earn nothing, go by the smallest reward: large ones may be penalties to avoid.
        return size if size > TOLERANCE * self._reward_sizes.min(initial=np.inf) else self._smallest_reward

    @cached_property
    def _smallest_reward(self) -> float:
        sizes = self._reward_sizes
        return float(sizes[sizes > _NOISE * sizes.max()].min()) if sizes.size else 1.0

    @cached_property
    def _reward_sizes(self) -> Floats:
        rewards = self.problem.tables.reward
        sizes: Floats = np.abs(rewards[rewards != 0])
        return sizes
