"""Train a Stable-Baselines3 model on an instance of mmdp-days, and score it on days that it has not seen.

Needs the rl extra. An argument sets the number of env steps to train for; the default only shows the way.
"""

import sys

import gymnasium as gym
from stable_baselines3 import PPO

import mmdp_gym
from mmdp_gym.envs import LagrangianPenalty
from mmdp_gym.planners import Dynamic, LeastUse

NAME = "charging-peaks"
SEEDS = [101, 102]
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 128

# An instance has a model of a usual day, and training days. The env draws one of those at each reset.
instance = mmdp_gym.load_suite("mmdp-days")[NAME]
models = {}
for seed in SEEDS:
    env = gym.make("mmdp_gym/Problem-v0", problem=instance.problem, days=instance.days, observation="flat")
    model = PPO("MlpPolicy", LagrangianPenalty(env), gamma=1.0, n_steps=128, seed=seed)
    models[NAME, seed] = model.learn(steps)

# Each seed has its own model. Dynamic plans for the usual day; the text "calibrate" would use the training days.
entrants = {"PPO": models, "Dynamic": Dynamic(), "Least use": LeastUse()}
result = mmdp_gym.benchmark(entrants, NAME, SEEDS)
print(result)
print(result.to_latex("scores.tex"))
result.plot("scores.pdf")
