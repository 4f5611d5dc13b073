"""A stock Stable-Baselines3 model as an entrant that trains anew on each instance and seed."""

from dataclasses import dataclass

from stable_baselines3 import PPO

from mmdp_gym import Days, NotApplicableError
from mmdp_gym.envs import LagrangianPenalty, TeamEnv
from mmdp_gym.planners import Planner


@dataclass(frozen=True)
class StockPPO(Planner):
    """One network for the whole team, with SB3's default settings but no discount, and a price on use."""

    makes_plan = False

    env_steps: int = 100_000
    most_agents: int = 100
    days: Days | None = None
    seed: int = 0

    def _plan(self, problem, clock):
        if problem.n_agents > self.most_agents:
            raise NotApplicableError(f"one network for the whole team is run on at most {self.most_agents} agents")
        env = LagrangianPenalty(TeamEnv(problem, days=self.days, observation="flat"))
        return PPO("MlpPolicy", env, gamma=1.0, seed=self.seed).learn(self.env_steps)
