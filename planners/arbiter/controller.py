"""What the arbiter returns in place of a plan, and how that acts in rollouts."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mmdp_gym.arrays import Floats, Ints, Keys
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.guarantee import Guarantee
from mmdp_gym.plans.policies import check_same_shapes
from mmdp_gym.rollouts.actors import Act, Actor, ActorSource
from mmdp_gym.rollouts.stages import Stage
from mmdp_gym.runtime.status import Status

if TYPE_CHECKING:  # it loads numba
    from mmdp_gym.planners.arbiter.rule import Rule

# A batch of episodes has room for this many requests, so that its arrays stay small.
_MAX_REQUESTS = 2**20


class Request(NamedTuple):
    """An entry of the arbiter's ranked list. An agent has one for each action that beats its thriftiest.

    Attributes:
        agent: who asks.
        action: for what.
        gain: how much more the action is worth to the agent than its thriftiest, later steps included.
        priority: what the list is sorted by: the gain per unit of use, over the next thriftier action worth having.
            Several resources count by their prices.
        granted: whether it was served when its turn came. An agent takes the last action that it was granted.
    """

    agent: int
    action: int
    gain: float
    priority: float
    granted: bool


class _Ledger:
    """What a controller's own actions have spent of the budgets, in the episode that it is being called through."""

    def __init__(self, n_resources: int) -> None:
        self._step = -1
        self._states = np.empty(0, np.int64)
        self._before = self._after = np.zeros(n_resources)

    def spent_before(self, step: int, states: Ints) -> Floats:
        if step == 0:
            return np.zeros_like(self._before)
        if step == self._step + 1:
            return self._after
        if step == self._step and np.array_equal(states, self._states):
            return self._before
        raise InputError(
            f"the arbiter cannot tell what is left of the budget at step {step}, since it did not act in this "
            f"episode's step {step - 1} last; pass used=info['cumulative_use']"
        )

    def enter(self, step: int, states: Ints, before: Floats, spent: Floats) -> None:
        self._step = step
        self._states = states.copy()
        self._before = before
        self._after = before + spent


@dataclass(frozen=True, eq=False, repr=False)
class Controller(ActorSource):
    """The result of `Arbiter.plan`. Call it on the team's observation, or give it to `evaluate` or `compare`.

    Attributes:
        problem: what it was made for. It keeps that problem's limits, whichever env it acts in.
        planner: "arbiter".
        status: why the search for prices stopped. Rough prices cost value, but never break a limit.
        seconds: the time that planning took.
        note: names a limit that the agents may be unable to keep. If it names none, no episode violates any.
        guarantee: that of no violation; None if the agents may be unable to keep a limit.
    """

    problem: Problem
    planner: str
    status: Status
    _rule: "Rule"
    seconds: float = 0.0
    note: str = ""
    guarantee: Guarantee | None = None
    _ledger: _Ledger = field(init=False)

    def __post_init__(self) -> None:
        vars(self)["_ledger"] = _Ledger(len(self.problem.resources))

    def __call__(self, observation: Mapping[str, Any], used: ArrayLike | None = None) -> Ints:
        """Choose the team's action.

        Args:
            observation: the `time` and the agents' `states`, as the env gives them.
            used: the team's use so far of each resource, as in `info["cumulative_use"]`. Only budgets need it. Without
                it the controller counts what its own actions use from step 0 on, one episode at a time.

        Returns:
            An action for each agent.
        """
        step, states, spent = self._situation(observation, used)
        decision = self._rule.decide(step, states[None], spent[None])
        self._ledger.enter(step, states, spent, decision.spent[0])
        actions: Ints = decision.actions[0]
        return actions

    def ranking(self, observation: Mapping[str, Any], used: ArrayLike | None = None) -> list[Request]:
        """List who would be served in which order, without acting.

        Args:
            observation: as for a call.
            used: as for a call.

        Returns:
            The requests, the most urgent first. An agent that gains nothing by using more is not among them.
        """
        step, states, spent = self._situation(observation, used)
        decision = self._rule.decide(step, states[None], spent[None])
        columns = (*self._rule.describe(step, states, decision), decision.granted[0])
        return list(map(Request, *(column.tolist() for column in columns)))

    def actor(self, problem: Problem) -> Actor:
        """Returns what plays its episodes of `problem` for `evaluate`."""
        check_same_shapes(self.problem, problem)
        return _ArbiterActor(self._rule, problem)

    def _situation(self, observation: Mapping[str, Any], used: ArrayLike | None) -> tuple[int, Ints, Floats]:
        if not isinstance(observation, Mapping) or not {"time", "states"} <= observation.keys():
            raise InputError("the arbiter acts on the team's observation: a dict with the 'time' and the 'states'")
        problem = self.problem
        cumulative = self.problem.constraints.cumulative
        time = observation["time"]
        step = problem.checked_step(time.item() if isinstance(time, np.ndarray) and time.size == 1 else time, "time")
        states = problem.checked_states(observation["states"])
        if used is None and cumulative.any():
            return step, states, self._ledger.spent_before(step, states)
        return step, states, np.where(cumulative, problem.checked_used(used), 0.0)

    def __repr__(self) -> str:
        note = f"; {self.note}" if self.note else ""
        return f"Controller({self.planner}, {self.status}, in {self.seconds:.3g} s{note})"


class _ArbiterActor:
    centralised = True
    parallel = True

    def __init__(self, rule: "Rule", problem: Problem) -> None:
        self._rule = rule
        self._n_resources = len(rule.terms.prices.T)
        self.largest_batch = max(1, _MAX_REQUESTS // (problem.n_agents * rule.seats.most_actions))

    @contextmanager
    def playing(self, stage: Stage, seeds: Keys) -> Iterator[Act]:
        spent = np.zeros((stage.size, self._n_resources))

        def act(t: int) -> Ints:
            decision = self._rule.decide(t, stage.states().T, spent)
            spent[:] += decision.spent
            return np.ascontiguousarray(decision.actions.T)

        yield act
