"""The Gymnasium ids. Entry points are strings, so that nothing more is imported until an environment is made."""

import gymnasium


def register_envs() -> None:
    for name in ("Lottery", "TCL", "Maze", "Advertising", "Charging", "Problem"):
        if (env_id := f"mmdp_gym/{name}-v0") not in gymnasium.registry:
            gymnasium.register(
                env_id,
                entry_point="mmdp_gym.envs.single:TeamEnv",
                vector_entry_point="mmdp_gym.envs.vector:TeamVectorEnv",
                kwargs={} if name == "Problem" else {"problem": name.lower()},
            )
