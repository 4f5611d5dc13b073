"""Episodes, kept step by step."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mmdp_gym.arrays import Bools, Floats, Ints, Keys
from mmdp_gym.errors import InputError
from mmdp_gym.rollouts.actors import Actor
from mmdp_gym.rollouts.runner import Runner
from mmdp_gym.rollouts.stages import Stage


@dataclass(frozen=True, eq=False, repr=False)
class Trajectories:
    """The result of `rollout`. Where a wrapper ends an episode early, the later entries are 0.

    Attributes:
        states: `(episodes, steps + 1, agents)`, the true state before each step, and then the last one.
        actions: `(episodes, steps, agents)`, as the policy chose them.
        rewards: `(episodes, steps, agents)`, each agent's own, without what a wrapper adds to the team's.
        use: `(episodes, steps, resources)`, the team's.
        violations: `(episodes, steps, resources)`, true where a limit is violated. A budget stays violated.
    """

    states: Ints
    actions: Ints
    rewards: Floats
    use: Floats
    violations: Bools

    def __repr__(self) -> str:
        return "Trajectories({:,} episodes, {:,} steps, {:,} agents)".format(*self.actions.shape)


def recorded(runs: Iterable[tuple[Runner, range]]) -> Trajectories:
    """The episodes of these numbers, as each runner plays them."""
    parts = [
        _record(runner.actor, stage, seeds, min(stage.size, chunk.stop - first))
        for runner, episodes in runs
        for chunk in runner.chunks(episodes)
        for first, stage, seeds in runner.batches(chunk, per_agent=True)
    ]
    return Trajectories(*map(np.concatenate, zip(*parts, strict=True)))


def _record(actor: Actor, stage: Stage, seeds: Keys, wanted: int) -> tuple[Ints, Ints, Floats, Floats, Bools]:
    problem = stage.problem
    running = np.ones(stage.size, dtype=np.bool_)
    states = np.zeros((stage.size, problem.horizon + 1, problem.n_agents), dtype=np.int64)
    actions = np.zeros_like(states[:, 1:])
    rewards = np.zeros(states[:, 1:].shape)
    use = np.zeros((stage.size, *problem.constraints.index.shape))
    violations = np.zeros(use.shape, dtype=np.bool_)

    def recorded_act(t: int) -> Ints:
        chosen = act(t)
        actions[running, t] = chosen.T[running]
        return chosen

    def record_states(t: int) -> None:
        time, now = stage.truth()
        if (time[running] != t).any():
            raise InputError("rollout must see every step, but a wrapper or an autoreset skips steps or resets the env")
        states[running, t] = now[running]

    stage.reset(seeds)
    record_states(0)
    with actor.playing(stage, seeds) as act:
        for t in range(problem.horizon):
            outcome = stage.step(t, recorded_act)
            record_states(t + 1)
            for kept, key in ((rewards, "agent_reward"), (use, "resource_use"), (violations, "violation")):
                if key not in outcome.info:
                    raise InputError(f"rollout reads {key} from the env's info, but a wrapper has removed it")
                kept[running, t] = np.atleast_2d(outcome.info[key])[running]
            running &= ~outcome.done
            if not running.any():
                break
    return states[:wanted], actions[:wanted], rewards[:wanted], use[:wanted], violations[:wanted]
