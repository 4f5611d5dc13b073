"""How Dynamic learns a plan's risk: by exact convolution, or from the paper's Monte Carlo trials."""

from typing import NamedTuple, Protocol

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.planners.chance.constraints import ChanceConstraints
from mmdp_gym.plans.policies import Policies
from mmdp_gym.risk.team_use import risks_and_variances
from mmdp_gym.rollouts.actors import PlanActor
from mmdp_gym.rollouts.report import clopper_pearson
from mmdp_gym.rollouts.runner import Runner, first_seed
from mmdp_gym.rollouts.tally import Tally
from mmdp_gym.runtime.clock import Clock

DOUBT = 0.01
"""The most probability, over a whole Monte Carlo run and all constraints, of verifying a plan that is not safe."""

_CONFIRMATION_FACTOR = 4


class Estimate(NamedTuple):
    risks: Floats
    """`(scenarios, constraints)`."""
    variance: Floats
    verified: bool


class Estimator(Protocol):
    aim: float
    """The share of alpha to aim for, so that a plan that lands near it can be verified."""
    noise: float
    """The relative error of an estimate near alpha."""

    def estimate(self, policies: Policies, clock: Clock, *, final: bool = False) -> Estimate | None:
        """None if the clock stopped first. `final` asks for more effort, on a plan that is expected to pass."""


class ExactEstimator:
    aim = 0.999
    noise = 0.0

    def __init__(self, chance: ChanceConstraints) -> None:
        self._chance = chance

    def estimate(self, policies: Policies, clock: Clock, *, final: bool = False) -> Estimate:
        risks, variance = risks_and_variances(policies)
        return Estimate(risks, variance, self._chance.risk_ratio(risks) <= 1)


class MonteCarloEstimator:
    """Every estimate runs fresh episodes, and verifies by an upper confidence bound on its own share of `DOUBT`."""

    def __init__(self, chance: ChanceConstraints, episodes: int | None, seed: int | None) -> None:
        self._chance = chance
        self._seeds = np.random.SeedSequence(seed)
        self._checks = {False: 0, True: 0}
        alpha = float(np.min(chance.alpha))
        self.episodes = episodes or int(np.clip(500 / alpha, 10_000, 1_000_000))
        trials = self.episodes * _CONFIRMATION_FACTOR
        counts = np.unique(np.linspace(0, alpha * trials, 1000).astype(np.int64))
        passing = counts[clopper_pearson(counts, trials, self._tail(2))[:, 1] <= alpha].max(initial=0) / trials / alpha
        self.noise = 1 / np.sqrt(self.episodes * alpha)
        self.aim = max(passing - 2 * self.noise, passing / 2)

    def estimate(self, policies: Policies, clock: Clock, *, final: bool = False) -> Estimate | None:
        chance = self._chance
        episodes = self.episodes * (_CONFIRMATION_FACTOR if final else 1)
        runner = Runner(PlanActor(policies), chance.problem, first_seed(self._seeds.spawn(1)[0]))
        total: Tally | None = None
        for block in runner.blocks(episodes):
            if clock.stop:
                return None
            total = total + runner.play(block) if total else runner.play(block)
        assert total is not None
        self._checks[final] += 1
        events = total.any_violations if chance.joint else total.violations
        upper = clopper_pearson(events, episodes, self._tail(self._checks[final]))[..., 1]
        verified = bool(np.all((upper <= chance.alpha) | ~chance.at_risk))
        # The scenarios are not told apart, so each is given the frequency over all of them.
        risks = np.broadcast_to(total.violations / episodes, chance.problem.constraints.scenarios.shape)
        return Estimate(risks, total.squares[1:] / episodes, verified)

    def _tail(self, check: int) -> float:
        """The terms 1 / (i (i + 1)) sum to 1, for the ordinary checks and again for the final ones."""
        bounds = 1 if self._chance.joint else max(1, int(self._chance.at_risk.sum()))
        return DOUBT / 2 / (check * (check + 1)) / bounds
