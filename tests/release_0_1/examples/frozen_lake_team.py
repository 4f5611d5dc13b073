"""Twenty copies of Gymnasium's FrozenLake share a few guides, one of whom must join each move on thin ice."""

import gymnasium as gym
import numpy as np

import mmdp_gym
from mmdp_gym.planners import Dynamic

HORIZON, WALKERS, GUIDES = 40, 20, 8
THIN_ICE = {6, 9, 10}

env = gym.make("FrozenLake-v1")
walker = mmdp_gym.AgentModel.from_gymnasium(env, use=lambda state, action: state in THIN_ICE)
problem = mmdp_gym.Problem([walker] * WALKERS, HORIZON, [mmdp_gym.Instantaneous("guides", GUIDES)])
plan = Dynamic(alpha=0.001).plan(problem)
print(f"Planned: {plan.expected_value:.2f} of {WALKERS} walkers reach the goal")

# States keep the environment's numbers, so the policies run in Gymnasium's own FrozenLake.
rng, episodes, goals = np.random.default_rng(0), 100, 0.0
env.reset(seed=0)
for agent in list(range(WALKERS)) * episodes:
    policy = plan.policy(agent, rng)
    state, _ = env.reset()
    for t in range(HORIZON):
        state, reward, terminated, _, _ = env.step(policy.act(t, state))
        goals += reward
        if terminated:
            break
print(f"Measured in FrozenLake-v1, over {episodes} episodes of the team: {goals / episodes:.2f}")
