"""The training loop of both baselines: MaskablePPO on a shared network, one batch of whole episodes per update.

Agents are independent but for the prices. So a team too large for one batch is trained on a fresh sample of its
agents each time, and the cost of an update does not grow with the team.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.policies import MaskableMultiInputActorCriticPolicy
from scipy.special import ndtr
from stable_baselines3.common.callbacks import ConvertCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn
from torch import Tensor

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import violation_threshold
from mmdp_gym.plans.plan import Plan
from mmdp_gym.rl.isolation import isolated
from mmdp_gym.rl.multipliers import Multipliers, largest_reward
from mmdp_gym.rl.shared_env import SharedVecEnv
from mmdp_gym.rl.tabulation import tabulate
from mmdp_gym.runtime import progress
from mmdp_gym.runtime.clock import Clock
from mmdp_gym.runtime.status import Iteration, Status

# A budget is spread over this many updates, unless their batches would then be too small or too large.
_UPDATES = 150
_FEWEST_SLOTS, _LARGEST_BATCH = 32, 32_768
_FEWEST_TEAMS = 4  # each agent's variance of use is measured across teams
_MINIBATCHES = 4
_LEARNING_RATE = 2e-3
_BARRIER_WEIGHT = 0.03
_RESCALING_RATE = 0.2


class _Estimate(NamedTuple):
    """What one batch says about the whole team's episodes."""

    value: float
    mean_use: Floats
    use_deviation: Floats

    def risk(self, limits: Floats) -> float:
        """The largest violation probability, if use were normal."""
        excess, varies = self.mean_use - violation_threshold(limits), self.use_deviation > 0
        return float(np.where(varies, ndtr(excess / np.where(varies, self.use_deviation, 1)), excess > 0).max())


class _BarrierPolicy(MaskableMultiInputActorCriticPolicy):
    """Gives PPO a log barrier, the mean log-probability of the allowed actions, in place of its entropy bonus.

    Entropy stops pushing once an action is all but ruled out, and the policy then never notices that a price has moved.
    """

    def evaluate_actions(self, obs: Any, actions: Tensor, action_masks: Any = None) -> tuple[Tensor, Tensor, Tensor]:
        for_actor, for_critic = self.mlp_extractor(self.extract_features(obs))
        allowed = action_masks.bool()
        log_probabilities = self.action_net(for_actor).masked_fill(~allowed, -1e8).log_softmax(dim=1)
        barrier = (log_probabilities * allowed).sum(dim=1) / allowed.sum(dim=1)
        return self.value_net(for_critic), log_probabilities.gather(1, actions[:, None])[:, 0], barrier


class _Batch(SharedVecEnv):
    """One episode of some of a team's agents, each of which pays for its own use."""

    def __init__(self, whole: Problem, agents: Ints, teams: int, prices: Floats, reward_unit: float) -> None:
        self._whole, self._prices, self._reward_unit = whole, prices, reward_unit
        sample = [whole.types[kind] for kind in whole.type_of[agents]]
        super().__init__(Problem(sample, whole.horizon, whole.resources), teams=teams)
        self._returns = np.zeros(self._shape)
        self._use = np.zeros((*self._shape, len(prices)))
        self._constraints = iter(whole.constraint_of)

    def step_wait(self) -> VecEnvStepReturn:
        observation, rewards, dones, infos = super().step_wait()
        constraints, use = next(self._constraints), self.team_info["agent_use"]
        self._returns += self.team_info["agent_reward"]
        self._use[..., constraints] += use
        return observation, (rewards - (use @ self._prices[constraints]).ravel()) / self._reward_unit, dones, infos

    def estimate(self) -> _Estimate:
        n = self._whole.n_agents
        variance = n * self._use.var(axis=0, ddof=1).mean(axis=0)
        return _Estimate(n * float(self._returns.mean()), n * self._use.mean(axis=(0, 1)), np.sqrt(variance))

    def next_reward_unit(self) -> float:
        """A step towards the size of the returns, so that the critic's targets stay near 1 as the policy improves."""
        size = math.sqrt(np.mean(self._returns**2 + (self._use @ self._prices) ** 2)) or self._reward_unit
        return self._reward_unit * math.pow(size / self._reward_unit, _RESCALING_RATE)

    def _largest_shape(self) -> Ints:
        largest: Ints = self._whole.type_shapes.max(axis=0)
        return largest


def train(problem: Problem, name: str, steps: int, seed: int, multipliers: Multipliers | None, clock: Clock) -> Plan:
    slots = max(_FEWEST_SLOTS, min(steps // _UPDATES, _LARGEST_BATCH) // problem.horizon)
    n_sampled = min(problem.n_agents, slots // _FEWEST_TEAMS)
    teams = slots // n_sampled
    batch_steps = teams * n_sampled * problem.horizon
    updates = math.ceil(steps / batch_steps)
    rng = np.random.default_rng(seed)

    def new_batch(reward_unit: float) -> _Batch:
        prices = multipliers.prices if multipliers else np.zeros(len(problem.limits))
        batch = _Batch(problem, rng.choice(problem.n_agents, n_sampled, replace=False), teams, prices, reward_unit)
        batch.seed(int(rng.integers(2**62)))
        return batch

    def remaining() -> float:
        return 1 - len(history) / updates

    history: list[Iteration] = []
    status = Status.ITERATION_LIMIT
    with isolated(seed):
        batch = new_batch(largest_reward(problem))
        model = MaskablePPO(
            _BarrierPolicy,
            batch,
            learning_rate=lambda _: _LEARNING_RATE * remaining(),
            n_steps=problem.horizon,
            batch_size=math.ceil(batch_steps / _MINIBATCHES),
            n_epochs=3,
            gamma=1.0,  # the horizon is finite
            gae_lambda=0.8,
            policy_kwargs={"optimizer_kwargs": {"eps": 1e-5, "fused": True}},
            device="cpu",
        )
        model.set_logger(Logger(None, []))  # the default logger leaves folders behind
        training = _leaving_time_to_tabulate(clock, model, batch.problem, problem)
        while len(history) < updates:
            model.ent_coef = _BARRIER_WEIGHT * remaining() ** 2
            model.learn(batch_steps, ConvertCallback(lambda *_: training.stop is None))
            if training.stop:
                status = training.stop
                break
            estimate = batch.estimate()
            history.append(Iteration(clock.elapsed, estimate.value, risk=estimate.risk(problem.limits)))
            progress.report(f"{len(history) * batch_steps:,} steps, return {estimate.value:.6g}", 1 - remaining())
            if multipliers:
                multipliers.update(estimate.mean_use, estimate.use_deviation, remaining())
            model.set_env(batch := new_batch(batch.next_reward_unit()))
        plan = tabulate(model, problem)
    note = f"learned in {len(history) * batch_steps:,} agent steps, with no bound on its risk"
    return replace(plan, planner=name, status=status, history=tuple(history), note=note)


def _leaving_time_to_tabulate(clock: Clock, model: MaskablePPO, sample: Problem, whole: Problem) -> Clock:
    """Thousands of unlike agents take seconds to tabulate. Time a sample, and set up to half the time aside."""
    if math.isinf(clock.remaining) or len(sample.types) == len(whole.types):
        return clock
    start = clock.elapsed
    tabulate(model, sample)
    needed = (clock.elapsed - start) * len(whole.types) / len(sample.types)
    return clock.within(max(clock.remaining - needed, clock.remaining / 2))
