"""The learner's only contact with a problem: it steps an env, and keeps what it saw.

Of the problem itself it is told the horizon, the limits and which agents are alike. All else comes from the env's
spaces, observations, masks and infos.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from gymnasium.vector import AutoresetMode

from mmdp_gym.arrays import Bools, Floats, Ints, offsets, spans
from mmdp_gym.envs.vector import TeamVectorEnv
from mmdp_gym.model.agent import AgentModel, AgentSequence, roster_of
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Resource
from mmdp_gym.plans.days import Days, with_scenarios
from mmdp_gym.plans.policies import Policies
from mmdp_gym.rl.choosers import padded_masks
from mmdp_gym.rl.model_based.estimate import AgentEstimate, Steps
from mmdp_gym.rollouts.mechanics import mechanics_of
from mmdp_gym.runtime.clock import Clock

# In agent steps. A batch is held in memory until it has been counted.
_MAX_BATCH = 500_000
# How often in an episode an agent departs from its policy. At a fixed rate per step, no long episode would ever show
# where a policy really ends up.
_DEPARTURES = 0.7


class Guide(NamedTuple):
    """Policies that give an action for each step and state, and the relative share of agents that follow them."""

    policies: Policies
    weight: float


class Experience:
    """Plays batches of about `batch_steps` agent steps. Of a team too large for that, fewer of each type take part.

    Attributes:
        batch_steps: the agent steps that a batch really has: whole episodes, with every type in them.
        steps: the agent steps taken so far.
    """

    def __init__(self, problem: Problem, batch_steps: int, rng: np.random.Generator, days: Days | None = None) -> None:
        self._horizon = problem.horizon
        self._resources = problem.resources if days is None else _resources_on(days, problem)
        self._type_of = problem.type_of
        self._rng = rng
        self._type_counts = np.bincount(self._type_of)
        batch_steps = min(batch_steps, _MAX_BATCH)
        share = min(1.0, batch_steps / (len(self._type_of) * self._horizon))
        players = np.maximum(1, (share * self._type_counts).astype(np.int64))
        self._kind = np.repeat(np.arange(len(players)), players)  # of each player
        self._agents = np.argsort(self._type_of, kind="stable")[spans(offsets(self._type_counts)[:-1], players)]
        episode_steps = len(self._kind) * self._horizon
        episodes = max(1, batch_steps // episode_steps)
        self.batch_steps = episodes * episode_steps
        self.steps = 0

        team = self._players_on(problem)
        if days is not None:
            days = Days([self._players_on(day) for day in days], days.weights)
        self._env = TeamVectorEnv(team, days=days, num_envs=episodes, autoreset_mode=AutoresetMode.DISABLED)
        n_states = self._env.single_observation_space["states"].nvec  # type: ignore[index]
        self._n_actions = n_actions = self._env.single_action_space.nvec  # type: ignore[attr-defined]
        self._shapes = np.column_stack([n_states, n_actions])[offsets(players)[:-1]].astype(np.int64)
        self._first_state = offsets(self._shapes[:, 0])
        self._tries = np.zeros((self._first_state[-1], n_actions.max()))
        self._keys = np.empty(0, np.int64)
        self._seen: Steps | None = None

    def play(self, guides: Sequence[Guide], clock: Clock) -> None:
        """Play one batch, in which each agent draws one of the `guides` to follow; with none, it acts at random.

        A batch that the clock cuts short counts as far as it got.
        """
        observation, _ = self._env.reset(seed=int(self._rng.integers(2**62)))
        shape = observation["states"].shape
        weights = np.cumsum([0.0, *(guide.weight for guide in guides)])
        followed = np.searchsorted(weights[1:], weights[-1] * self._rng.random(shape))
        tables = [self._drawn_tables(guide.policies, shape) for guide in guides]
        rows = []
        for t in range(self._horizon):
            states = observation["states"]
            masks = padded_masks(self._env.action_masks(), self._n_actions, self._n_actions.max()).reshape(*shape, -1)
            actions = np.zeros(shape, np.int64)
            for index, (guide, starts) in enumerate(zip(guides, tables, strict=True)):
                planned = guide.policies.entries[starts + t * self._shapes[self._kind, 0] + states]
                actions = np.where(followed == index, planned, actions)
            actions = self._with_exploration(actions, states, masks, always=not guides)
            observation, *_, info = self._env.step(actions)
            outcome = observation["states"], info["agent_reward"], info["agent_use"]
            columns = np.full(shape, t), states, actions, *outcome, masks, np.ones(shape)
            rows.append(Steps._make(column.reshape(states.size, *column.shape[2:]) for column in columns))
            if clock.stop:
                break
        self._count(rows)

    def estimates(self) -> Iterator[AgentEstimate]:
        """For each type, once a batch has been played."""
        assert self._seen is not None
        edges = np.searchsorted(self._keys, self._key(self._first_state, 0, 0, 0)).tolist()
        for low, high, (n_states, n_actions) in zip(edges[:-1], edges[1:], self._shapes.tolist(), strict=True):
            steps = self._seen.take(slice(low, high))
            yield AgentEstimate(
                steps._replace(allowed=steps.allowed[:, :n_actions]), (self._horizon, n_states, n_actions)
            )

    def team_of(self, models: Sequence[AgentModel]) -> Problem:
        """The whole team under the real limits, with these models for its types."""
        return Problem(AgentSequence(roster_of(models), self._type_of), self._horizon, self._resources)

    def _players_on(self, day: Problem) -> Problem:
        """The agents that take part, as they are on that day."""
        return Problem(AgentSequence(day.roster, day.type_of[self._agents]), self._horizon, self._resources)

    def _drawn_tables(self, policies: Policies, shape: tuple[int, int]) -> Ints:
        """Where each player's table starts in `policies.entries`. It plays the part of a random agent of its type."""
        by_type = np.argsort(self._type_of, kind="stable")
        member = self._rng.integers(self._type_counts[self._kind], size=shape)
        cohort = policies.cohort_of[by_type[offsets(self._type_counts)[self._kind] + member]]
        # Each cohort's weights sum to 1, so cohort c has the stretch from c to c + 1 of their running sum.
        table = np.searchsorted(policies.weights.cumsum(), cohort + self._rng.random(shape), side="right")
        starts: Ints = policies.packed.starts[table.clip(policies.first[cohort], policies.first[cohort + 1] - 1)]
        return starts

    def _with_exploration(self, actions: Ints, states: Ints, masks: Bools, *, always: bool) -> Ints:
        """An agent explores now and then, and whenever its action is forbidden or another is still untried."""
        places = self._first_state[self._kind] + states
        tries = self._tries[places]
        is_allowed = np.take_along_axis(masks, actions[..., None], axis=2)[..., 0]
        departs = self._rng.random(actions.shape) < _DEPARTURES / self._horizon
        explores = departs | ~is_allowed | (masks & (tries == 0)).any(axis=2)
        # The first of several exponential clocks to ring: each action wins in proportion to 1 / (1 + tries).
        waits = np.where(masks, self._rng.exponential(1 + tries), np.inf)
        chosen = np.where(explores | always, waits.argmin(axis=2), actions)
        np.add.at(self._tries, (places, chosen), 1)
        return chosen

    def _key(self, place: Ints, action: Ints | int, step: Ints | int, next_state: Ints | int) -> Ints:
        """One number for each kind of row, in the order of the types. `place` numbers the states of all types."""
        most_states, most_actions = self._shapes.max(axis=0)
        key: Ints = ((place * most_actions + action) * self._horizon + step) * most_states + next_state
        return key

    def _count(self, rows: list[Steps]) -> None:
        """Merge equal rows, so that memory does not grow with the steps. Only days can vary their rewards and use."""
        first_state = np.tile(self._first_state[self._kind], self._env.num_envs)
        keys = [self._key(first_state + row.state, row.action, row.step, row.next_state) for row in rows]
        self.steps += sum(map(len, keys))
        if self._seen is not None:
            keys = [self._keys, *keys]
            rows = [self._seen, *rows]
        self._keys, first, group = np.unique(np.concatenate(keys), return_index=True, return_inverse=True)
        merged = Steps._make(map(np.concatenate, zip(*rows, strict=True)))
        times = np.bincount(group, merged.times).astype(np.float64)

        def mean(amounts: Floats) -> Floats:
            # As a change to the first, so that equal amounts stay exact.
            change = np.bincount(group, merged.times * (amounts - amounts[first][group])) / times
            return amounts[first] + change

        use = np.column_stack([mean(amounts) for amounts in merged.use.T])
        self._seen = merged.take(first)._replace(reward=mean(merged.reward), use=use, times=times)


def _resources_on(days: Days, problem: Problem) -> tuple[Resource, ...]:
    """The limits of all days, as scenarios."""
    mechanics = mechanics_of(days)
    possible = mechanics.weights > 0
    return with_scenarios(problem, mechanics.scenarios[possible], mechanics.weights[possible]).resources
