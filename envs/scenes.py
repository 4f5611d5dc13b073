"""How each domain's agents look, in text and in a picture. Any other problem shows a count of agents by state."""

from collections import Counter
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from mmdp_gym.arrays import Bools, Ints
from mmdp_gym.envs.domain import Domain
from mmdp_gym.envs.domains import advertising
from mmdp_gym.envs.domains.maze import Maze
from mmdp_gym.envs.domains.tcl import TCL
from mmdp_gym.labels import printable
from mmdp_gym.model.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, ORANGE, GREEN, RED, GREY, DARK = "#0072b2", "#e69f00", "#009e73", "#d0342c", "#b4b4b4", "#3c3c3c"

_BAR_WIDTH = 30
_LONGEST_LABEL = 18
_MOST_BARS = 16


class Moment(NamedTuple):
    time: int
    states: Ints
    using: Bools
    """Which agents used any resource in the step before."""


class Scene(Protocol):
    def text(self, moment: Moment) -> list[str]: ...

    def draw(self, axes: "Axes", moment: Moment) -> None: ...


def scene_for(problem: Problem, domain: Domain | None) -> Scene:
    match domain:
        case TCL():
            return Houses(domain)
        case Maze():
            return Rovers(domain)
        case advertising.Advertising():
            return Funnel(problem)
    return Census(problem)


def label(name: str) -> str:
    """A user's name, short and free of control characters."""
    shown = printable(name)
    return shown if len(shown) <= _LONGEST_LABEL else shown[: _LONGEST_LABEL - 3] + "..."


def bar(share: float) -> str:
    return ("#" * int(np.ceil(min(share, 1) * _BAR_WIDTH))).ljust(_BAR_WIDTH, ".")


def _text_bars(counts: dict[str, int], total: int) -> list[str]:
    width = max(map(len, counts))
    return [f"{name:>{width}} {bar(count / total)} {count}" for name, count in counts.items()]


class Census:
    """How many agents are in each state. Unlike agents count together where their states have the same name."""

    def __init__(self, problem: Problem) -> None:
        self._type_of = problem.type_of
        self._names = [agent.state_names or [f"state {s}" for s in range(agent.n_states)] for agent in problem.types]
        self._all_names = list(dict.fromkeys(name for names in self._names for name in names))

    def text(self, moment: Moment) -> list[str]:
        return _text_bars(self._counts(moment), len(moment.states))

    def draw(self, axes: "Axes", moment: Moment) -> None:
        counts = self._counts(moment)
        axes.bar_label(axes.barh(list(counts), list(counts.values()), color=BLUE), fmt="%d", padding=3)
        axes.set(xlim=(0, 1.15 * len(moment.states)), xlabel="agents")
        axes.locator_params(axis="x", integer=True)
        axes.invert_yaxis()

    def _counts(self, moment: Moment) -> dict[str, int]:
        """All states if there are few; otherwise the fullest."""
        found: Counter[str] = Counter()
        pairs, sizes = np.unique([self._type_of, moment.states], axis=1, return_counts=True)
        for kind, state, size in zip(*pairs, sizes.tolist(), strict=True):
            found[self._names[kind][state]] += size
        few = len(self._all_names) <= _MOST_BARS
        counts: dict[str, int] = Counter()
        for name in self._all_names if few else dict(found.most_common(_MOST_BARS - 1)):
            counts[label(name)] += found[name]
        if others := len(moment.states) - sum(counts.values()):
            counts["(other states)"] = others
        return counts


class Funnel(Census):
    def draw(self, axes: "Axes", moment: Moment) -> None:
        counts, total = self._counts(moment), len(moment.states)
        sizes = np.array(list(counts.values()))
        colours = [GREEN if "ours" in n else ORANGE if "rival" in n else GREY if n == "gone" else BLUE for n in counts]
        # Square roots, or the few customers near a sale could not be seen beside the many who have gone.
        widths = np.sqrt(sizes / total)
        bars = axes.barh(list(counts), widths, left=-widths / 2, color=colours)
        axes.bar_label(bars, [str(size or "") for size in sizes], padding=3)
        axes.set(xlim=(-0.6, 0.6), xticks=[], xlabel="customers (square-root scale)")
        axes.invert_yaxis()


class Houses:
    def __init__(self, domain: TCL) -> None:
        self._domain = domain
        self._centres = (domain.edges[:-1] + domain.edges[1:]) / 2

    def text(self, moment: Moment) -> list[str]:
        """Houses by temperature, from the warmest to the coldest."""
        counts, edges = np.bincount(moment.states), self._domain.edges
        shown = range(moment.states.max(), moment.states.min() - 1, -1)
        return _text_bars({f"{edges[s]:g} to {edges[s + 1]:g} C": counts[s] for s in shown}, len(moment.states))

    def draw(self, axes: "Axes", moment: Moment) -> None:
        domain, n = self._domain, len(moment.states)
        comfort = domain.set_point - domain.comfort_margin, domain.set_point + domain.comfort_margin
        axes.axhspan(*comfort, color=GREEN, alpha=0.15, linewidth=0, label="comfortable")
        for houses, colour, name in ((moment.using, ORANGE, "heated"), (~moment.using, BLUE, "not heated")):
            temperatures = self._centres[moment.states[houses]]
            axes.scatter(np.flatnonzero(houses), temperatures, np.clip(1500 / n, 6, 90), colour, label=name)
        axes.set(xlim=(-0.5, n - 0.5), ylim=domain.edges[[0, -1]], xlabel="house", ylabel="temperature (°C)")
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
        axes.legend(loc="upper center", ncols=3, frameon=False)


class Rovers:
    _COLUMNS, _ROWS = 4, 3
    _WALL, _FREE, _TASK, _OPEN_TASK = range(4)

    def __init__(self, domain: Maze) -> None:
        self._domain = domain
        self._layouts = domain.layouts[: self._COLUMNS * self._ROWS]
        self._title = f"first {len(self._layouts)} of {domain.n_agents} rovers" * (domain.n_agents > len(self._layouts))

    def text(self, moment: Moment) -> list[str]:
        blocks = []
        for rover, (layout, state) in enumerate(zip(self._layouts, moment.states, strict=False)):
            signs = np.array(list("#.tT"))[self._grid(rover, moment.time)]
            if working := state < len(layout.cells):
                signs[layout.cells[state]] = "R"
            blocks.append([f"rover {rover}" if working else f"{rover} broken", *map(" ".join, signs)])
        width, lines = max(2 * self._domain.size, 10) + 2, [self._title] * bool(self._title)
        for first in range(0, len(blocks), self._COLUMNS):
            rows = zip(*blocks[first : first + self._COLUMNS], strict=True)
            lines += ["".join(part.ljust(width) for part in row).rstrip() for row in rows] + [""]
        return [*lines, "R rover, # wall, T open task, t task to come"]

    def draw(self, axes: "Axes", moment: Moment) -> None:
        from matplotlib.colors import ListedColormap

        size = self._domain.size
        colours, pitch = ListedColormap([DARK, "#f0f0f0", "#a6ddcd", GREEN]), 1.25 * size
        for rover, (layout, state) in enumerate(zip(self._layouts, moment.states, strict=False)):
            top, left = (pitch * index for index in divmod(rover, self._COLUMNS))
            working, extent = state < len(layout.cells), (left, left + size, top + size, top)
            grid = self._grid(rover, moment.time)
            axes.imshow(grid, colours, vmin=0, vmax=self._OPEN_TASK, extent=extent, alpha=1 if working else 0.3)
            if working:
                row, column = layout.cells[state]
                colour = ORANGE if moment.using[rover] else BLUE
                axes.scatter(left + column + 0.5, top + row + 0.5, 2500 / size**2, colour, edgecolors="white")
            else:
                axes.text(left + size / 2, top + size / 2, "broken", color=RED, ha="center", va="center", weight="bold")
        caption = "rover: blue, or orange with a tool; task: green, pale before it opens"
        axes.set(xlim=(0, pitch * (self._COLUMNS - 1) + size), ylim=(pitch * (self._ROWS - 1) + size, 0))
        axes.set(xticks=[], yticks=[], frame_on=False, xlabel=f"{caption}\n{self._title}")

    def _grid(self, rover: int, time: int) -> Ints:
        layout = self._layouts[rover]
        grid = np.full((self._domain.size,) * 2, self._WALL)
        grid[tuple(np.transpose(layout.cells))] = self._FREE
        for state, task in layout.tasks.items():
            if time < task.steps.stop:
                grid[layout.cells[state]] = self._OPEN_TASK if time in task.steps else self._TASK
        return grid
