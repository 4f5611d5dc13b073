"""The training loop of both baselines: play a batch, move the prices, update the network."""

import math

import numpy as np
from numpy.typing import NDArray

from mmdp_gym.arrays import Bools, Ints
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.days import Days
from mmdp_gym.plans.plan import Plan
from mmdp_gym.rl.isolation import isolated
from mmdp_gym.rl.plan_tables import Chances, learned_in, table_of, tabulated
from mmdp_gym.rl.ppo.averaging import AveragePolicy
from mmdp_gym.rl.ppo.experience import Collector
from mmdp_gym.rl.ppo.multipliers import Multipliers
from mmdp_gym.rl.ppo.network import SharedNetwork
from mmdp_gym.rl.ppo.risk_estimator import RiskEstimator
from mmdp_gym.rl.ppo.updates import Updater
from mmdp_gym.runtime import progress
from mmdp_gym.runtime.clock import Clock
from mmdp_gym.runtime.status import Iteration, Status

# A budget is spread over this many updates, unless their batches would then be too small or too large.
_UPDATES = 300
_MIN_SLOTS = 32
_MAX_BATCH = 32_768
# At first use is free, or agents would give it up before they learn what it is good for.
_FREE_SHARE = 0.1
# The step size falls until this last share of the updates, whose policies are averaged into the plan.
_SETTLING_SHARE = 0.3
_SETTLING_STEP_SIZE = 0.15
_TYPES_TIMED = 20


def train(
    problem: Problem,
    days: Days | None,
    name: str,
    steps: int,
    seed: int,
    alpha: float | None,
    joint: bool,
    clock: Clock,
) -> Plan:
    """Learn a plan for `problem`, on `days` if there are any. Without `alpha`, use is free throughout."""
    rng = np.random.default_rng(seed)
    slots = max(_MIN_SLOTS, min(steps // _UPDATES, _MAX_BATCH) // problem.horizon)
    collector = Collector(problem, slots, rng, days)
    updates = math.ceil(steps / collector.steps)
    first_priced = updates if alpha is None else int(_FREE_SHARE * updates)
    first_settling = int((1 - _SETTLING_SHARE) * updates)
    first_spare = first_settling if alpha is None else int((1 - 2 * _SETTLING_SHARE) * updates)
    estimator = RiskEstimator(problem, alpha or 0.5, updates - first_settling, rng, joint=joint, days=days)
    multipliers = Multipliers(problem, days)
    history: list[Iteration] = []
    status = Status.ITERATION_LIMIT

    with isolated(seed):
        network = SharedNetwork(problem.horizon, *problem.type_shapes.max(axis=0).tolist())
        updater = Updater(network)
        average = AveragePolicy(network)
        chances = _chances_of(average, collector, problem)
        training = _leaving_time_to_tabulate(clock, chances, problem)
        for update in range(updates):
            if stop := training.stop:
                status = stop
                break
            batch = collector.play(network)
            settling = update >= first_settling
            use = problem.constraints.fold(np.moveaxis(batch.use, 0, -2))
            reading = estimator.read(batch.kinds, use, batch.days, settling=settling)
            if update >= first_spare:
                estimator.remember()
                average.add(batch, spare=not settling)
            rewards = batch.rewards
            if update >= first_priced:
                multipliers.update(reading.excess, settling=settling)
                rewards = rewards - multipliers.charges(batch.use, reading.variance_weight)
            step_size = _SETTLING_STEP_SIZE if settling else 1 - (1 - _SETTLING_STEP_SIZE) * update / first_settling
            updater.update(batch, rewards, step_size)

            value = problem.n_agents * float(batch.rewards.sum(axis=0).mean())
            history.append(Iteration(clock.elapsed, value, risk=float(reading.risk.max())))
            progress.report(f"{len(history) * collector.steps:,} steps, return {value:.6g}", len(history) / updates)
        note = f"{learned_in(len(history) * collector.steps, days)}, with no bound on its risk"
        if alpha is not None and len(kept := average.drop_swings(estimator.overshoot, training)):
            risk = estimator.risk_of(kept).max()
            kind = "joint risk" if joint else "risk"
            note += f"; training puts its {kind} at {risk:.2g}"
            if risk > alpha:
                note += ", above alpha"
        policies = tabulated(chances, problem, problem.type_of)
    spent = tuple(collector.steps * batches for batches in range(1, len(history) + 1))
    return Plan(policies, name, status, history=tuple(history), note=note, training_steps=spent)


def _chances_of(policy: AveragePolicy, collector: Collector, problem: Problem) -> Chances:
    def chances(agent: int, time: Ints, state: Ints, allowed: Bools) -> NDArray[np.float32]:
        kinds = np.full(len(time), problem.type_of[agent])
        return policy.probabilities(collector.situations(kinds, time, state, allowed))

    return chances


def _leaving_time_to_tabulate(clock: Clock, chances: Chances, problem: Problem) -> Clock:
    """Thousands of unlike agents take seconds to tabulate. Time a few, and set up to half the time aside."""
    if math.isinf(clock.remaining) or len(problem.types) <= _TYPES_TIMED:
        return clock
    start = clock.elapsed
    n_actions = int(problem.type_shapes[:, 1].max())
    for agent in range(_TYPES_TIMED):
        table_of(chances, problem, agent, n_actions)
    needed = (clock.elapsed - start) * len(problem.types) / _TYPES_TIMED
    return clock.within(max(clock.remaining - needed, clock.remaining / 2))
