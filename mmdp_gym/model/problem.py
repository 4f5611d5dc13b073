"""A team of agents, a horizon and the limits that they share."""

from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mmdp_gym.arrays import Bools, Floats, Ints, first_true, frozen
from mmdp_gym.checks import MAX_AGENTS, MAX_STEPS, number, whole_number
from mmdp_gym.errors import InputError, NotApplicableError
from mmdp_gym.frames import has_labels
from mmdp_gym.model.agent import AgentModel, AgentSequence, agent_label, distinct_models, roster_of
from mmdp_gym.model.agent_tables import CONSUMPTION, TABLE_NAMES
from mmdp_gym.model.constraints import Constraints
from mmdp_gym.model.duplicates import in_order_of_appearance
from mmdp_gym.model.given_arrays import STACKED_HINT
from mmdp_gym.model.own_spending import agents_as_planned, agents_with_own_spending, has_own_spending
from mmdp_gym.model.resources import Resource, checked_resources, remaining_resources
from mmdp_gym.model.roster import Roster
from mmdp_gym.model.states import amounts_used, state_numbers
from mmdp_gym.model.tables import Tables, pack

# What a problem works out about its agents alone, and so can hand on to one with other limits.
_OF_THE_TEAM = ("agents", "type_counts", "type_shapes", "tables", "use_extremes")


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem:
    """Independent agents that share limited resources for `horizon` steps. Immutable.

    The constraints form one flat vector: the resources in order, with `horizon` entries for a limit per step and one
    entry for a budget. `limits` and `constraint_names` follow that order.

    Args:
        agents: a model for each agent, at most 50,000,000. One model may be listed many times.
        horizon: the number of steps, at most 10,000,000.
        resources: an `Instantaneous`, `Uncertain` or `Budget` for each entry of the agents' consumption.
        discount: from 0 to 1. A reward in step `t` counts `discount ** t` times, and a terminal reward
            `discount ** horizon` times. Both are worked into the rewards of `agents`. Use is never discounted.
        step_length: how long a step lasts, if that is known. `files.read_limits` then fits a sheet's rows to the
            steps. It changes no plan, and takes no part in comparing two problems.

    Attributes:
        types: equal agents are stored once, in the order in which they appear.
        type_of: agent `i` is `types[type_of[i]]`.
        roster: the types as flat arrays, for work on many of them at once. Never write to them.
    """

    horizon: int
    resources: tuple[Resource, ...]
    types: Sequence[AgentModel]
    type_of: Ints
    roster: Roster
    step_length: timedelta | None = None

    def __init__(
        self,
        agents: Iterable[AgentModel],
        horizon: int,
        resources: Iterable[Resource],
        *,
        discount: float = 1.0,
        step_length: timedelta | None = None,
    ) -> None:
        horizon = whole_number("horizon", horizon, most=MAX_STEPS)
        discount = number("discount", discount, 0, 1)
        listed = _listed("agents", agents)
        checked = checked_resources(_listed("resources", resources), horizon)
        roster, type_of, models = _team(listed, len(checked))
        _check_time_axes(roster, type_of, horizon)
        if discount != 1 or roster.tables.terminal is not None:
            roster, type_of = replace(roster, tables=roster.tables.folded(horizon, discount)).merged(type_of)
            models = None
        vars(self).update(vars(_assembled(roster, type_of, horizon, checked, _checked_length(step_length), models)))

    @cached_property
    def agents(self) -> Sequence[AgentModel]:
        """Every agent's model, in order."""
        if isinstance(self.types, AgentSequence):
            return self.types.take(self.type_of)
        return tuple(map(self.types.__getitem__, self.type_of.tolist()))

    @property
    def n_agents(self) -> int:
        """The size of the team."""
        return len(self.type_of)

    @cached_property
    def constraints(self) -> Constraints:
        """The limits as one vector, with their scenarios and thresholds."""
        most_given: Floats = np.zeros(len(self.resources))
        if self.roster.tables.consumption.min() < 0:
            most_given -= self.type_counts @ np.minimum(self.use_extremes[0], 0)
        return Constraints(self.resources, self.horizon, self.n_agents, most_given)

    @property
    def limits(self) -> Floats:
        """One entry per constraint; of an uncertain limit, the mean."""
        return self.constraints.mean

    @cached_property
    def constraint_names(self) -> tuple[str, ...]:
        """What messages call each constraint, such as "power at step 3"."""
        return self.constraints.names

    def with_resources(self, resources: Iterable[Resource]) -> "Problem":
        """The same team under other limits. It shares this problem's tables.

        Args:
            resources: as many as this problem has, of any kinds.

        Returns:
            The new problem.
        """
        checked = checked_resources(_listed("resources", resources), self.horizon)
        _check_resource_count(0, self.roster.names[0], len(self.resources), len(checked))
        other = _assembled(self.roster, self.type_of, self.horizon, checked, self.step_length, self.types)
        vars(other).update({name: value for name, value in vars(self).items() if name in _OF_THE_TEAM})
        return other

    def with_own_spending(self, levels: int = 64) -> "Problem":
        """The same problem, in which each agent's state also holds what it has spent of each budget.

        Its policies can then stop when their share is gone, which helps a small team most. `evaluate`, `exact_risk`,
        `compare` and the benchmark take a plan for it as a plan for this problem, and for its days.

        State `level * S + s` is the old state `s`, with a name such as "worn (money: spent 3)". If there are more
        totals than levels, the last level is for all higher ones, as in "spent over 62". If the levels would then end
        below twice an equal share of the budget, every amount is rounded up to even steps, as in "spent up to 450".
        That only blurs what a policy sees. Its use is the true one, so values and risks stay exact.

        Args:
            levels: the most states that one state becomes. Several budgets share them, so that two get 8 each.

        Returns:
            An ordinary problem; this one, if its agents already see their spending.

        Raises:
            NotApplicableError: if there is no finite budget, or the tables would be too large.
        """
        if has_own_spending(self):
            return self
        limits = self.constraints.highest[self.constraint_of[0]]
        budgets = np.flatnonzero(self.is_budget & np.isfinite(limits)).tolist()
        if not budgets:
            raise NotApplicableError("own spending is that of a Budget with a finite limit, and this problem has none")
        most_given = self.horizon * self.type_counts @ np.maximum(-self.use_extremes[0], 0)
        useful = self.constraints.thresholds.max(axis=0)[self.constraint_of[0]] + most_given
        agents = agents_with_own_spending(self, {j: max(float(useful[j]), 0.0) for j in budgets}, levels)
        return Problem(agents, self.horizon, self.resources, step_length=self.step_length)

    def remaining(
        self,
        step: int,
        states: ArrayLike | Sequence[int | str] | Mapping[Any, int | str],
        used: ArrayLike | Mapping[str, float] | None = None,
    ) -> "Problem":
        """The rest of an episode that is under way, as a problem to plan anew.

        Its step 0 is `step`. Uncertain limits keep their scenarios and weights, and discounted rewards their factors,
        so its values add to what was earned before. A new plan's alpha covers the remaining steps alone.

        Args:
            step: the first step that has not been taken, from 0 to `horizon - 1`.
            states: each agent's state at that step, by number or by name. A dict, a labelled series or a data frame
                goes by the agents' labels, as in `files.read_states`.
            used: the team's use until then, with an entry per resource or labelled with their names; nothing by
                default. It is taken off the budgets, and does not matter to a limit per step.

        Returns:
            A problem of `horizon - step` steps, in which agents of one type still share their tables.
        """
        step = self.checked_step(step)
        states = self.checked_states(states)
        used = self.checked_used(used)
        firsts, type_of = in_order_of_appearance(self.roster.initial_edges[self.type_of] + states)
        roster = self.roster.take(self.type_of[firsts], step).starting_in(states[firsts])
        resources = remaining_resources(self.resources, step, used)
        return Problem(AgentSequence(roster, type_of), self.horizon - step, resources, step_length=self.step_length)

    def checked_step(self, step: object, name: str = "step") -> int:
        """`step` as an int, if the problem has it; otherwise an `InputError` that calls it `name`."""
        if (checked := whole_number(name, step, least=0)) >= self.horizon:
            raise InputError(f"{name} is {checked}, but the steps are 0 to {self.horizon - 1}")
        return checked

    def checked_states(self, states: object) -> Ints:
        """The `(agents,)` numbers of `states` given by number or name; otherwise an `InputError` with the place."""
        if isinstance(states, Mapping) or has_labels(states):
            from mmdp_gym.files import read_states

            return read_states(states, self)
        return state_numbers(states, self.roster, self.type_of)

    def checked_used(self, used: object) -> Floats:
        """The `(k,)` amounts in `used`, given as for `remaining`; otherwise an `InputError` with the place."""
        return amounts_used(used, [resource.name for resource in self.resources])

    def save(self, path: str | PathLike[str]) -> None:
        """Write the problem to `path`, as a file that `mmdp_gym.load_problem` opens."""
        from mmdp_gym.files import save_problem

        save_problem(self, path)

    @cached_property
    def type_counts(self) -> Ints:
        """The number of agents of each type."""
        return frozen(np.bincount(self.type_of))

    @cached_property
    def type_shapes(self) -> Ints:
        """`(types, 2)`: the numbers of states and of actions."""
        return frozen(self.roster.shapes)

    @cached_property
    def use_extremes(self) -> tuple[Floats, Floats]:
        """`(types, k)` twice: the least and the most that any allowed action uses, whether it is reached or not."""
        tables = self.roster.tables
        table_of = self.roster.table_of
        in_play = tables.in_play(CONSUMPTION)[:, None]
        starts = tables.edges[:-1, CONSUMPTION]
        least = np.minimum.reduceat(np.where(in_play, tables.consumption, np.inf), starts)
        most = np.maximum.reduceat(np.where(in_play, tables.consumption, -np.inf), starts)
        return frozen(least[table_of]), frozen(most[table_of])

    @property
    def is_budget(self) -> Bools:
        """For each resource, whether its limit is on the episode's total."""
        return self.constraints.cumulative

    @property
    def constraint_of(self) -> Ints:
        """`(horizon, k)`: the constraint that use of a resource in a step counts towards."""
        return self.constraints.index

    def per_constraint(self, step_use: Floats) -> Floats:
        """Fold `(..., horizon, k)` use into `(..., constraints)`."""
        return self.constraints.fold(step_use)

    @cached_property
    def tables(self) -> Tables:
        """All types in the form that the compiled kernels read."""
        return pack(self.roster)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Problem)
            and (self.horizon, self.resources) == (other.horizon, other.resources)
            and np.array_equal(self.type_of, other.type_of)
            and (self.roster.is_copy_of(other.roster) or self.types == other.types)
        )

    def __hash__(self) -> int:
        return hash((self.horizon, self.resources, self.n_agents, self.types[0]))

    def __repr__(self) -> str:
        resources = ", ".join(f"{type(resource).__name__}({resource.name!r})" for resource in self.resources)
        return f"Problem({self.n_agents} agents of {len(self.types)} types, horizon {self.horizon}, {resources})"

    def __reduce__(self) -> tuple[Callable[..., "Problem"], tuple[object, ...]]:
        return _assembled, (self.roster, self.type_of, self.horizon, self.resources, self.step_length)

    def __deepcopy__(self, memo: dict[int, object]) -> "Problem":
        # gym.make deep-copies its keyword arguments, and an immutable object can stand for its own copy.
        return self


def as_planned(planned: Problem, other: Problem) -> Problem:
    """`other`, as a plan for `planned` sees it: with own spending, if only that is what it lacks."""
    if (agents := agents_as_planned(planned, other)) is None:
        return other
    return Problem(agents, other.horizon, other.resources, step_length=other.step_length)


def _assembled(
    roster: Roster,
    type_of: Ints,
    horizon: int,
    resources: tuple[Resource, ...],
    step_length: timedelta | None = None,
    types: Sequence[AgentModel] | None = None,
) -> Problem:
    """A problem from parts that are known to fit."""
    problem = object.__new__(Problem)
    types = AgentSequence(roster, np.arange(len(roster))) if types is None else types
    type_of = frozen(type_of.astype(np.int32, copy=False))
    vars(problem).update(horizon=horizon, resources=resources, types=types, type_of=type_of, roster=roster)
    vars(problem)["step_length"] = step_length
    return problem


def _checked_length(length: object) -> timedelta | None:
    if length is None:
        return None
    if not isinstance(length, timedelta) or length < timedelta(microseconds=1):
        raise InputError(f"step_length must be a datetime.timedelta above 0, such as one of minutes=15, not {length!r}")
    return timedelta(length.days, length.seconds, length.microseconds)  # a pickle must not need pandas for its subclass


def _listed(name: str, items: Iterable[Any]) -> Sequence[Any]:
    if not isinstance(items, Iterable):
        raise InputError(f"{name} must be a list, not {type(items).__name__}")
    listed = items if isinstance(items, Sized) else list(items)
    if not len(listed):
        raise InputError(f"{name} is empty; a problem needs at least one")
    whole_number(f"the number of {name}", len(listed), most=MAX_AGENTS)
    return listed if isinstance(listed, list | AgentSequence) else list(listed)


def _team(agents: Sequence[AgentModel], n_resources: int) -> tuple[Roster, Ints, tuple[AgentModel, ...] | None]:
    """The distinct types, each agent's type, and the types' models if the agents came as models."""
    if isinstance(agents, AgentSequence):
        roster, type_of = agents.roster.merged(agents.type_of)
        _check_resource_count(0, roster.names[0], roster.tables.consumption.shape[1], n_resources)
        return roster, type_of, None
    models, type_of = distinct_models(agents)
    for index, model in enumerate(models):
        if model.n_resources != n_resources:
            _check_resource_count(first_true(type_of == index)[0], model.name, model.n_resources, n_resources)
    return roster_of(models), type_of, tuple(models)


def _check_resource_count(agent: int, name: str | None, covered: int, n_resources: int) -> None:
    if covered != n_resources:
        raise InputError(
            f"{agent_label(agent, name)}: consumption covers {covered} resources, but the problem has {n_resources}"
        )


def _check_time_axes(roster: Roster, type_of: Ints, horizon: int) -> None:
    steps = roster.tables.steps
    if (misfits := (steps != 1) & (steps != horizon)).any():
        agent, table = first_true(misfits[roster.table_of[type_of]])
        index = type_of[agent]
        raise InputError(
            f"{agent_label(agent, roster.names[index])}: {TABLE_NAMES[table]} covers "
            f"{steps[roster.table_of[index], table]} steps, but the horizon is {horizon}; {STACKED_HINT}"
        )
