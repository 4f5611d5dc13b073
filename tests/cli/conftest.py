import json
import signal
from typing import NamedTuple

import pytest

from mmdp_gym import AgentModel, Instantaneous, Problem
from mmdp_gym.cli import main
from mmdp_gym.runtime import progress_display


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)

    @property
    def rows(self):
        return {row["planner"]: row for row in self.json["results"]}

    @property
    def error(self):
        """The message, after checking that it is the one and only line of a failed command."""
        assert self.code != 0
        assert self.out == ""
        (line,) = self.err.splitlines()
        assert line.startswith("mmdp-gym: error: ")
        return line


@pytest.fixture
def cli(capfd, monkeypatch, tmp_path):
    """Runs a command line in an empty folder. Further arguments are passed as they are."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(progress_display, "_SECONDS_BETWEEN_LOG_LINES", float("inf"))

    def run(line, *more):
        return Outcome(main([*line.split(), *map(str, more)]), *capfd.readouterr())

    return run


@pytest.fixture
def ctrl_c_during(monkeypatch):
    """Presses Ctrl-C as a planner of the given class starts on anything but the one-step problem of the warm-up."""

    def press(planner_type):
        def interrupted(self, problem, clock, plain=planner_type._plan):
            if problem.horizon > 1:
                signal.raise_signal(signal.SIGINT)
            return plain(self, problem, clock)

        monkeypatch.setattr(planner_type, "_plan", interrupted)

    return press


@pytest.fixture
def coin_problem(tmp_path):
    """Saves a problem of two agents and one step. Each is in need half of the time, and then earns 1 by using."""

    def save(file="coins.problem", *, use=((0, 1), (0, 1)), limit=1, resource="power", **labels):
        agent = AgentModel([[[0.5, 0.5]] * 2] * 2, [[0, -1], [0, 1]], use, [0.5, 0.5], **labels)
        Problem([agent] * 2, 1, [Instantaneous(resource, limit)]).save(tmp_path / file)
        return file

    return save
