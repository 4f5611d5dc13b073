"""Train a stock Stable-Baselines3 policy on the instance tcl-10, and measure it beside two planners.

Needs the rl extra. `python train_and_compare.py 500000` trains for that many env steps; the default only shows the way.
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
