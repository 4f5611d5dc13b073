"""Draws docs/images/frames.png: a frame of each domain, under a plan that meets the limits only in expectation.

python benchmarks/frames.py docs/images/frames.png
"""

import sys

import gymnasium as gym
import numpy as np
from PIL import Image

from mmdp_gym.planners import ColumnGeneration

# Each has an id, the step after which it is shown, and parameters.
FRAMES = (
    ("TCL", 18, {}),
    ("Maze", 6, {}),
    ("Advertising", 8, {}),
    ("Lottery", 2, {}),
    ("Charging", 8, {"discharging": 0.5, "needs": (4, 12)}),
    ("Charging", 22, {}),
)


def frame(name, steps, parameters):
    env = gym.make(f"mmdp_gym/{name}-v0", render_mode="rgb_array", **parameters)
    policy = ColumnGeneration().plan(env.unwrapped.problem).as_policy()
    observation, _ = env.reset(seed=0)
    for _ in range(steps):
        observation, *_ = env.step(policy(observation))
    return env.render()


if __name__ == "__main__":
    frames = [frame(*shown) for shown in FRAMES]
    sheet = Image.fromarray(np.vstack([np.hstack(frames[row : row + 2]) for row in range(0, len(frames), 2)]))
    sheet.quantize(64, Image.Quantize.MAXCOVERAGE, kmeans=1).save(sys.argv[1], optimize=True)
