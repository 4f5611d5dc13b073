"""What the domains' scenes share, and the scene of any other problem: a count of agents by state."""

from collections import Counter
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from mmdp_gym.arrays import Bools, Ints
from mmdp_gym.labels import printable
from mmdp_gym.model.problem import Problem

if TYPE_CHECKING:
    from mmdp_gym.envs.charts import Chart

BLUE = "#0072b2"
ORANGE = "#e69f00"
GREEN = "#009e73"
RED = "#d0342c"
GREY = "#b4b4b4"
DARK = "#3c3c3c"
PALE_GREEN = "#a6ddcd"
PALE_GREY = "#dadada"

_BAR_WIDTH = 30
_MAX_LABEL_LENGTH = 18
_MAX_BARS = 16


class Moment(NamedTuple):
    """The agents of one episode, between two steps."""

    time: int
    states: Ints
    using: Bools
    """Which agents used any resource in the step before."""
    giving: Bools
    """Which agents gave any back."""


class Scene(Protocol):
    """How the agents look, in text and in a picture."""

    def text(self, moment: Moment) -> list[str]: ...

    def draw(self, chart: "Chart", moment: Moment) -> None: ...


def label(name: str) -> str:
    """A user's name, short and free of control characters."""
    shown = printable(name)
    return shown if len(shown) <= _MAX_LABEL_LENGTH else shown[: _MAX_LABEL_LENGTH - 3] + "..."


def bar(share: float) -> str:
    """A share from 0 to 1, as text of a fixed width."""
    return ("#" * int(np.ceil(min(share, 1) * _BAR_WIDTH))).ljust(_BAR_WIDTH, ".")


def dot_size(n_agents: int) -> float:
    """In pixels, for a row with a dot for each agent."""
    return float(np.clip(54 / np.sqrt(n_agents), 3, 13))


def text_bars(counts: dict[str, int], total: int) -> list[str]:
    """A line for each count, as a share of `total`."""
    width = max(map(len, counts))
    return [f"{name:>{width}} {bar(count / total)} {count}" for name, count in counts.items()]


class Census:
    """How many agents are in each state. Unlike agents count together where their states have the same name."""

    def __init__(self, problem: Problem) -> None:
        self._type_of = problem.type_of
        self._names = [agent.state_names or [f"state {s}" for s in range(agent.n_states)] for agent in problem.types]
        self._all_names = list(dict.fromkeys(name for names in self._names for name in names))

    def text(self, moment: Moment) -> list[str]:
        return text_bars(self._counts(moment), len(moment.states))

    def draw(self, chart: "Chart", moment: Moment) -> None:
        counts = self._counts(moment)
        chart.scale((0, 1.15 * len(moment.states)), (len(counts) - 0.4, -0.6))
        for row, count in enumerate(counts.values()):
            chart.boxes(0, count, row - 0.4, row + 0.4, BLUE)
            chart.text(count, row, f" {count}", align=0)
        chart.x_axis("agents")
        chart.y_axis(names=list(counts))

    def _counts(self, moment: Moment) -> dict[str, int]:
        """All states if there are few; otherwise the fullest."""
        found: Counter[str] = Counter()
        pairs, sizes = np.unique([self._type_of, moment.states], axis=1, return_counts=True)
        for kind, state, size in zip(*pairs, sizes.tolist(), strict=True):
            found[self._names[kind][state]] += size
        few = len(self._all_names) <= _MAX_BARS
        counts: dict[str, int] = Counter()
        for name in self._all_names if few else dict(found.most_common(_MAX_BARS - 1)):
            counts[label(name)] += found[name]
        if others := len(moment.states) - sum(counts.values()):
            counts["(other states)"] = others
        return counts
