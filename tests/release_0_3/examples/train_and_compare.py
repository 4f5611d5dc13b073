"""Train a stock Stable-Baselines3 policy on the instance tcl-10, and measure it beside two planners.

Needs the rl extra. An argument sets the number of env steps to train for. The default only shows the way, and a stock
policy is a weak baseline here even after 80,000 steps. `mmdp_gym.rl.PPOLagrangian` is a learner that aims at alpha.
"""

import sys

import gymnasium as gym
from stable_baselines3 import PPO

import mmdp_gym
from mmdp_gym.envs import LagrangianPenalty
from mmdp_gym.planners import Direct, Dynamic

ALPHA = 0.05
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 2048

env = gym.make("mmdp_gym/Problem-v0", problem="tcl-10", observation="flat")

# In training, use has a price that rises while a limit is exceeded. A finite horizon needs no discount.
model = PPO("MlpPolicy", LagrangianPenalty(env), gamma=1.0, seed=0)
model.learn(steps)

# All rows play the same episodes of the problem itself, without the prices.
entrants = {"ppo": model, "dynamic": Dynamic(ALPHA), "direct": Direct(ALPHA, time_limit=3)}
result = mmdp_gym.compare(env.unwrapped.problem, entrants, episodes=2000)
print(result)
result.plot("tcl-10.png")
