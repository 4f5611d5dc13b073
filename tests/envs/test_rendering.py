"""Text and pictures."""

from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import matplotlib as mpl
import numpy as np
import pytest
from gymnasium.wrappers import RecordVideo
from matplotlib.colors import to_rgb

from mmdp_gym import AgentModel, Budget, Instantaneous, Problem, Uncertain
from mmdp_gym.envs import DOMAINS, TeamParallelEnv
from mmdp_gym.envs.drawing import BLUE, RED

BATTERY = AgentModel(np.ones((1, 3, 1)), np.zeros((1, 3)), [[0, 2, -2]])


def frame_after(actions, env_id, mode, **settings):
    env = gym.make(f"mmdp_gym/{env_id}-v0", render_mode=mode, **settings)
    env.reset(seed=0)
    for action in actions:
        env.step([action] * env.unwrapped.problem.n_agents)
    return env.render()


def pixels(frame, colour):
    """How many have that colour, in the half of the picture that shows use."""
    return (frame[:, 560:] == np.round(255 * np.array(to_rgb(colour)))).all(axis=-1).sum()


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
    within, above = (frame_after([1], "TCL", "rgb_array", limits=limit) for limit in (10, 9))
    assert (within.shape, within.dtype) == ((480, 960, 3), np.uint8)
    assert not pixels(within, RED)
    assert pixels(above, RED) > 500


def test_the_limit_shown_is_the_one_that_was_drawn():
    problem = Problem([BATTERY], 1, [Uncertain("power", [[1], [5]])])
    env, endings = gym.make("mmdp_gym/Problem-v0", problem=problem, render_mode="ansi"), {}
    for seed in range(10):
        env.reset(seed=seed)
        (limit,) = env.step([1])[-1]["resource_limit"]
        endings[limit] = env.render().split()[-3:]
    assert endings == {1: ["of", "1", "VIOLATED"], 5: ["2", "of", "5"]}


@pytest.mark.filterwarnings("error")
def test_negative_use_and_limits_are_shown_and_judged_as_the_env_does():
    problem = Problem([BATTERY], 2, [Instantaneous("power", -1)])
    assert frame_after([2], "Problem", "ansi", problem=problem).endswith("." * 30 + " -2 of -1\n")
    assert frame_after([0], "Problem", "ansi", problem=problem).endswith(" 0 of -1 VIOLATED\n")
    giving, idle = (frame_after([action], "Problem", "rgb_array", problem=problem) for action in (2, 0))
    assert (pixels(giving, BLUE) > 500, pixels(giving, RED), pixels(idle, RED) > 100) == (True, 0, True)
    in_total = problem.with_resources([Budget("energy", 1)])
    assert frame_after([1], "Problem", "ansi", problem=in_total).endswith(" 2 of 1\n")
    assert frame_after([1, 0], "Problem", "ansi", problem=in_total).endswith(" 2 of 1 VIOLATED\n")


def test_an_episode_that_starts_under_way_shows_the_budget_that_is_gone():
    env = gym.make("mmdp_gym/Advertising-v0", n_agents=2, render_mode="ansi")
    env.reset(options={"time": 3, "states": [1, 2], "used": [5]})
    assert env.render().endswith(" 5 of 8\n")


def test_text_shows_the_clock_and_what_the_cars_do():
    cars = {"n_agents": 3, "chargers": 4, "arrival_hours": (16, 16), "arrival_spread": 0, "discharging": True}
    cars |= {"needs": (8, 8), "need_spread": 0}
    text = frame_after([1, 1, 2], "Charging", "ansi", **cars)
    assert "17:30, 18 kWh still needed" in text
    assert "discharging " + "#" * 30 + " 3" in text


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("domain", DOMAINS.values())
def test_every_domain_has_a_picture_that_changes(domain):
    first, later = (frame_after(actions, domain.__name__, "rgb_array") for actions in ([], [1, 1]))
    assert (first[50:, :560] != later[50:, :560]).any()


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


def test_threads_draw_the_same_frames_and_leave_matplotlibs_settings_alone():
    def frame(name):
        return frame_after([1, 1], name, "rgb_array")

    names = ["TCL", "Maze", "Lottery"] * 4
    expected = list(map(frame, names))
    with mpl.rc_context({"font.size": 31, "axes.facecolor": "black"}), ThreadPoolExecutor(4) as threads:
        futures, sizes = [threads.submit(frame, name) for name in names], set()
        while not all(future.done() for future in futures):
            sizes.add(mpl.rcParams["font.size"])
        assert sizes | {mpl.rcParams["font.size"]} == {31}
    assert np.array_equal([future.result() for future in futures], expected)


def test_a_bar_is_as_high_as_its_use():
    problems = (Problem([BATTERY] * count, 1, [Instantaneous("power", 8)]) for count in (1, 3))
    one, three = (frame_after([1], "Problem", "rgb_array", problem=problem) for problem in problems)
    assert pixels(three, BLUE) == pytest.approx(3 * pixels(one, BLUE), rel=0.02)


def test_the_parallel_env_renders_the_same():
    env = TeamParallelEnv("maze", render_mode="ansi")
    env.reset()
    assert env.render() == frame_after([], "Maze", "ansi")


@pytest.mark.filterwarnings("ignore:Setting the shape on a NumPy array:DeprecationWarning:moviepy.*")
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
