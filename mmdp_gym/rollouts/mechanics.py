"""What the kernels read of a problem, or of days.

Days that have the same agents share a *team*. The types of all teams lie in one set of tables, and the scenarios of
all days in one list, so that each episode of a batch can be on a day of its own. A problem is a single day.
"""

from collections.abc import Sequence
from functools import cached_property
from weakref import finalize

import numpy as np

from mmdp_gym.arrays import Bools, Floats, Ints, Keys, offsets
from mmdp_gym.kernels import stepping
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.roster import Roster
from mmdp_gym.model.tables import Tables, pack
from mmdp_gym.plans.days import Days
from mmdp_gym.plans.recorded_day import RecordedDay
from mmdp_gym.rollouts.masks import ActionMasks
from mmdp_gym.rollouts.team_tables import team_tables

# Far from the streams that an episode's start, scenario and steps draw from. So an episode on a drawn day is the one
# that its seed gives in an env of that day alone.
_DAY_STREAM = 2**61


class Mechanics:
    """All simulators of a problem or of days share one, and so do their copies.

    Attributes:
        tables: of all teams.
        types: `(teams, agents)`, each agent's type in them.
        team_of_day: `(days,)`.
        first_scenario: where each day's scenarios start, and then where the last ones end.
        scenarios: `(scenarios, constraints)`, the limits.
        weights: `(scenarios,)`, the probability of each.
        thresholds: like `scenarios`. Use violates a limit if it exceeds this.
        limits: `(scenarios, horizon, k)`.
        judging: the arguments of `stepping.step` that follow `dynamics`.
        team_tables: what takes the place of `dynamics` in `stepping.step_teams`; None if there is one team.
    """

    def __init__(self, days: Sequence[Problem], day_weights: Floats) -> None:
        self._horizon = days[0].horizon
        teams, self.team_of_day = _distinct_teams(days)
        first_type = offsets([len(team.roster) for team in teams])[:-1, None]
        self.types: Ints = (np.array([team.type_of for team in teams]) + first_type).astype(np.int32)
        roster = teams[0].roster if self.has_one_team else Roster.join([team.roster for team in teams])
        self.tables = teams[0].tables if self.has_one_team else pack(roster)
        self.team_tables = None if self.has_one_team else team_tables(roster, self.tables, self.types)
        self._all_allowed = bool(roster.tables.allowed.all())

        of_days = [day.constraints for day in days]
        self.first_scenario = offsets([len(one.weights) for one in of_days])
        self.scenarios: Floats = np.concatenate([one.scenarios for one in of_days])
        self.thresholds: Floats = np.concatenate([one.thresholds for one in of_days])
        self.weights: Floats = np.concatenate([day_weights[day] * one.weights for day, one in enumerate(of_days)])
        self._day_edges = _edges(day_weights)
        self._scenario_edges = np.concatenate([day + _edges(one.weights) for day, one in enumerate(of_days)])

        index = of_days[0].index
        cumulative = of_days[0].cumulative
        self.limits: Floats = self.scenarios.take(index, axis=1)
        step_thresholds = self.thresholds.take(index, axis=1)
        # A sum that can still fall is judged only when it is complete.
        step_thresholds[:, :-1, cumulative & (self.tables.use.min(axis=1) < 0)] = np.inf
        self.judging: tuple[Floats, Floats, Bools] = (self.limits, step_thresholds, cumulative.copy())

    @property
    def has_one_team(self) -> bool:
        """Whether the days differ at most in their limits."""
        return len(self.types) == 1

    @cached_property
    def dynamics(self) -> tuple[Tables, Keys, Ints, Ints]:
        """The leading arguments of `stepping.step` and `stepping.play`, if there is one team."""
        keep, outcomes = stepping.alias_tables(self.tables.starts, self.tables.next_state, self.tables.probability)
        return self.tables, keep, outcomes, self.types[0]

    @cached_property
    def masks(self) -> ActionMasks:
        return ActionMasks(self.tables, self.types, self._horizon, all_allowed=self._all_allowed)

    @cached_property
    def compact_use(self) -> tuple[Ints, Floats]:
        """The use as `stepping.play` reads it. Where no action uses every resource, the zeros are left out."""
        use = self.tables.use
        most = int(np.count_nonzero(use, axis=0).max())
        return stepping.nonzero_use(use, most) if most < len(use) else (np.empty((0, 0), np.int32), use)

    def days_of(self, keys: Keys) -> Ints:
        """The day that nature draws in each episode."""
        day_keys = stepping.episode_keys(keys, np.full(len(keys), _DAY_STREAM))
        return self._day_edges.searchsorted(stepping.scenario_draws(day_keys), side="right")

    def scenarios_of(self, keys: Keys, days: Ints) -> Ints:
        """The scenario that nature draws in each episode, among those of its day."""
        if len(self._scenario_edges) == len(self._day_edges):
            return days
        drawn = self._scenario_edges.searchsorted(days + stepping.scenario_draws(keys), side="right")
        return np.minimum(drawn, self.first_scenario[days + 1] - 1)  # the sum may round up to the next day

    def __deepcopy__(self, memo: dict[int, object]) -> "Mechanics":
        return self


# By identity, since telling whether two problems are equal takes as long as making their mechanics.
_known: dict[int, Mechanics] = {}


def mechanics_of(source: Problem | Days) -> Mechanics:
    if (mechanics := _known.get(id(source))) is None:
        mechanics = Mechanics(source, source.weights) if isinstance(source, Days) else Mechanics([source], np.ones(1))
        _known[id(source)] = mechanics
        finalize(source, _known.pop, id(source), None)
        if isinstance(source, RecordedDay):  # it lets go of its tables long before it goes itself
            finalize(source.roster, _known.pop, id(source), None)
    return mechanics


def _distinct_teams(days: Sequence[Problem]) -> tuple[list[Problem], Ints]:
    """The first day of each team, and each day's team."""
    if len(days) == 1:
        return list(days), np.zeros(1, dtype=np.int64)
    teams: list[Problem] = []
    numbers: dict[tuple[bytes, ...], int] = {}
    team_of_day = []
    for day in days:
        roster = day.roster
        key = roster.tables.digest, roster.table_of.tobytes(), roster.initial.tobytes(), day.type_of.tobytes()
        if key not in numbers:
            numbers[key] = len(teams)
            teams.append(day)
        team_of_day.append(numbers[key])
    return teams, np.array(team_of_day)


def _edges(weights: Floats) -> Floats:
    """Where each outcome's share of the interval from 0 to 1 ends."""
    edges: Floats = weights.cumsum() / weights.cumsum()[-1]
    return edges
