"""Step an environment with a thermostat rule, first alone and then a thousand at a time."""

import gymnasium as gym

import mmdp_gym  # noqa: F401  (registers the environments)

SET_POINT = 12  # the first of TCL's 24 states that lies above 20 degrees


def thermostat(observation):
    """Each house heats when it is below the set point, whatever the others do."""
    return (observation["states"] < SET_POINT).astype(int)


env = gym.make("mmdp_gym/TCL-v0", n_agents=20, render_mode="ansi")
observation, info = env.reset(seed=0)
episode_return, violations, terminated = 0.0, 0.0, False
while not terminated:
    observation, reward, terminated, truncated, info = env.step(thermostat(observation))
    episode_return += reward
    violations += info["cost"]
print(env.render())
print(f"one episode: return {episode_return:.2f}, {violations:.0f} steps above the limit")

envs = gym.make_vec("mmdp_gym/TCL-v0", num_envs=1000, n_agents=20)
observations, infos = envs.reset(seed=0)
violations = 0.0
for _ in range(envs.unwrapped.problem.horizon):
    observations, rewards, terminated, truncated, infos = envs.step(thermostat(observations))
    violations += infos["cost"].mean()
print(f"{envs.num_envs} episodes: {violations:.2f} steps above the limit on average")
