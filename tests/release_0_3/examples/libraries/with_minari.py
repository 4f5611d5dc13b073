"""Record a plan's episodes as a Minari dataset, for offline RL. Needs `pip install "minari[create,hdf5]"`."""

import gymnasium as gym
import minari

from mmdp_gym.planners import Dynamic

# Minari stores the env's arguments as JSON, so give the problem by name, and not as an object.
env = minari.DataCollector(gym.make("mmdp_gym/Problem-v0", problem="tcl-10"), record_infos=True)
problem = env.unwrapped.problem
policy = Dynamic().plan(problem).as_policy()
for seed in range(100):
    observation, _ = env.reset(seed=seed)
    for _ in range(problem.horizon):
        observation, *_ = env.step(policy(observation))
dataset = env.create_dataset("tcl/dynamic-v0", algorithm_name="dynamic")
print(dataset.total_steps, "steps of", dataset.recover_environment())
