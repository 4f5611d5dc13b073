"""Plan for 30 houses at a 5% risk of overload, and check the promise in rollouts."""

import gymnasium as gym
import numpy as np

import mmdp_gym
from mmdp_gym.planners import ColumnGeneration, Direct, Dynamic, Hoeffding

env = gym.make("mmdp_gym/TCL-v0", n_agents=30)
problem = env.unwrapped.problem

for planner in (ColumnGeneration(), Hoeffding(alpha=0.05), Dynamic(alpha=0.05), Direct(alpha=0.05)):
    plan = planner.plan(problem)
    report = mmdp_gym.evaluate(plan, env, episodes=20_000, seed=0)
    print(
        f"{plan.planner:10} return {report.mean_return:8.2f}   worst limit broken in "
        f"{report.max_violation_frequency:.2%} of episodes (exactly {mmdp_gym.exact_risk(plan).probability.max():.2%})"
    )

# In the field, each house holds its own policy and sees only its own temperature.
policies = [plan.policy(house, np.random.default_rng(house)) for house in range(problem.n_agents)]
observation, _ = env.reset(seed=0)
for t in range(problem.horizon):
    actions = [policy.act(t, state) for policy, state in zip(policies, observation["states"], strict=True)]
    observation, _, _, _, info = env.step(np.array(actions))
    print(f"step {t:2}: {info['resource_use'][0]:2.0f} of {info['resource_limit'][0]:2.0f} units")
