"""Text and pictures."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import RecordVideo
from matplotlib.colors import to_rgb

from mmdp_gym import AgentModel, Budget, Instantaneous, Problem
from mmdp_gym.envs import TeamParallelEnv
from mmdp_gym.envs.drawing import RED


def frame_after(actions, env_id, mode, **settings):
    env = gym.make(f"mmdp_gym/{env_id}-v0", render_mode=mode, **settings)
    env.reset(seed=0)
    for action in actions:
        env.step([action] * env.unwrapped.problem.n_agents)
    return env.render()


def test_text_shows_temperatures_and_use_against_the_limit():
    assert "20 to 20.5 C " + "#" * 30 + " 10" in frame_after([], "TCL", "ansi")
    assert "10 of 4 VIOLATED" in frame_after([0, 1], "TCL", "ansi", limits=4)
    assert frame_after([1, 0], "TCL", "ansi", limits=4).endswith(" 0 of 4\n")


def test_text_shows_a_budget_as_use_so_far():
    text = frame_after([1, 2], "Advertising", "ansi", n_agents=10)
    assert "30 of 40" in text
    assert "bought ours" in text


def test_text_shows_walls_and_the_rover():
    grid = [line.split() for line in frame_after([], "Maze", "ansi", n_agents=1).splitlines()[3:8]]
    (rover,) = gym.make("mmdp_gym/Maze-v0", n_agents=1).unwrapped.problem.agents
    assert grid[2][2] == "R"
    free = tuple(f"row {row} column {column}" for row, column in np.argwhere(np.array(grid) != "#"))
    assert free == rover.state_names[:-1]
    assert "0 broken" in frame_after([0], "Maze", "ansi", break_probability=1)


@pytest.mark.filterwarnings("error")
def test_pictures_turn_red_on_a_violation():
    red = np.round(255 * np.array(to_rgb(RED)))
    within, above = (frame_after([1], "TCL", "rgb_array", limits=limit) for limit in (10, 9))
    assert (within.shape, within.dtype) == ((480, 960, 3), np.uint8)
    assert not (within == red).all(axis=-1).any()
    assert (above == red).all(axis=-1).sum() > 500


@pytest.mark.filterwarnings("error")
def test_any_problem_renders_whatever_its_names_limits_and_size():
    names = [f"$\\oops{state}$\x1b" for state in range(40)]
    agent = AgentModel(np.full((40, 1, 40), 1 / 40), np.zeros((40, 1)), np.ones((40, 1, 5)), state_names=names)
    resources = [Instantaneous("$\\oops$", [np.inf, 0]), Budget("none", 0), *(Budget(name, np.inf) for name in "abc")]
    problem = Problem([agent] * 200, 2, resources)
    text = frame_after([0], "Problem", "ansi", problem=problem)
    assert "\x1b" not in text
    assert sum(int(line.split()[-1]) for line in text.split("\n\n")[1].splitlines()) == 200
    assert frame_after([0], "Problem", "rgb_array", problem=problem).shape == (480, 960, 3)


def test_the_parallel_env_renders_the_same():
    env = TeamParallelEnv("maze", render_mode="ansi")
    env.reset()
    assert env.render() == frame_after([], "Maze", "ansi")


def test_record_video_writes_an_episode(tmp_path):
    moviepy = pytest.importorskip("moviepy")
    env = RecordVideo(gym.make("mmdp_gym/Lottery-v0", render_mode="rgb_array"), str(tmp_path / "videos"))
    env.reset(seed=0)
    for _ in range(3):
        env.step([1] * 10)
    env.close()
    (path,) = (tmp_path / "videos").glob("*.mp4")
    with moviepy.VideoFileClip(path) as clip:
        assert (clip.size, clip.n_frames) == ([960, 480], 4)
