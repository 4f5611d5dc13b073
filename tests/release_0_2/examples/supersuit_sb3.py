"""Train one network for all agents through SuperSuit, and set it beside a planner. Needs the rl extra and supersuit."""

import supersuit
from stable_baselines3 import PPO

import mmdp_gym
from mmdp_gym.envs import TeamParallelEnv
from mmdp_gym.planners import Dynamic, Random
from mmdp_gym.rl import PerAgent

STEPS = 512  # enough to show the way; learning takes about 1_000_000

for domain in ("maze", "charging"):
    env = TeamParallelEnv(domain, n_agents=4, uniform=True)
    env = supersuit.frame_stack_v1(supersuit.agent_indicator_v0(supersuit.flatten_v0(env)), 3)
    slots = supersuit.pettingzoo_env_to_vec_env_v1(env)
    slots = supersuit.concat_vec_envs_v1(slots, 2, base_class="stable_baselines3")
    model = PPO("MlpPolicy", slots, gamma=1.0, n_steps=64, batch_size=256, n_epochs=2).learn(STEPS)

    entrants = {"random": Random(), "dynamic": Dynamic(alpha=0.05), "ppo, 3 frames": PerAgent(model, env)}
    print(mmdp_gym.compare(env.unwrapped.problem, entrants, episodes=20))
