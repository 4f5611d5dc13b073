"""Mars rovers (Wu and Durfee, JAIR 2010): each explores a maze of its own, and all borrow from one store of tools."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.envs.domain import Domain
from mmdp_gym.envs.drawing import BLUE, DARK, GREEN, ORANGE, PALE_GREEN, PALE_GREY, RED, Moment, Scene
from mmdp_gym.errors import InputError
from mmdp_gym.model.agent import AgentModel
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Instantaneous

if TYPE_CHECKING:
    from mmdp_gym.envs.charts import Chart

DIRECTIONS = {"north": (-1, 0), "east": (0, 1), "south": (1, 0), "west": (0, -1)}
ACTIONS = ("wait", *DIRECTIONS, *(f"safe {direction}" for direction in DIRECTIONS), "work")
WAIT, MOVE, SAFE_MOVE, WORK = (ACTIONS.index(action) for action in ("wait", "north", "safe north", "work"))

_MAX_DRAWS = 10_000

Cell = tuple[int, int]


class Task(NamedTuple):
    tool: int
    reward: float
    steps: range


class Layout(NamedTuple):
    """One rover's maze. Tools and tasks go by state."""

    cells: list[Cell]
    move_tools: Ints
    tasks: dict[int, Task]


@dataclass(frozen=True, kw_only=True)
class Maze(Domain):
    """Rovers that each start in the centre of a maze of their own, and share tools.

    Every cell names the tool that a safe move out of it needs. Some cells have a task, with a tool, a reward and a
    window of time.

    States: the cells that a rover can reach, row by row, and then `broken`. So rovers differ in their number of states.

    Actions: `wait`; `north`, `east`, `south` and `west`, which may slip another way or stay; `safe north` and so on,
    which use the cell's tool and never slip; and `work`, which uses the task's tool. Each may break the rover, which
    can then only wait. A move into a wall and work outside a window are forbidden, and a slip into a wall stays.

    Rewards: the task's reward, for every `work` in its window.

    Args:
        n_agents: the number of rovers.
        horizon: the number of steps.
        instance_seed: draws the mazes and the limits.
        n_tools: the number of resources, `tool 0` and on.
        size: the side of the grid.
        wall_probability: each cell's chance of being a wall.
        reachable_share: a maze is redrawn until more than this share is reachable, and holds a task.
        task_probability: each cell's chance of a task.
        task_rewards: the range of a task's reward.
        task_window: the steps for which a task is open.
        break_probability: for waiting, safe moves and work.
        move_arrives: the chance that a plain move arrives.
        move_breaks: that it breaks the rover.
        move_slips: that it goes in one other direction, for each of the three.
        tool_share: a tool's limit is `tool_share * n_agents / n_tools` times a draw, rounded.
        limit_range: the range of that draw.
        least_limit: no tool's limit is lower.
    """

    name = "maze"
    description = "Mars rovers that share tools to move safely and to work on timed tasks"

    n_agents: int = 10
    horizon: int = 15
    n_tools: int = 3
    size: int = 5
    wall_probability: float = 0.4
    reachable_share: float = 0.5
    task_probability: float = 0.1
    task_rewards: tuple[float, float] = (0.0, 1.0)
    task_window: int = 3
    break_probability: float = 0.05
    move_arrives: float = 0.4
    move_breaks: float = 0.2
    move_slips: float = 0.1
    tool_share: float = 0.5
    limit_range: tuple[float, float] = (0.4, 1.4)
    least_limit: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_counts("n_tools", "size", "task_window")
        self._check_numbers("wall_probability", "reachable_share", "task_probability", "break_probability", high=1)
        self._check_numbers("move_arrives", "move_breaks", "move_slips", high=1)
        self._check_numbers("tool_share", "least_limit")
        self._check_ranges("task_rewards", low=-math.inf)
        self._check_ranges("limit_range")
        if self._move_stays < -1e-12:
            raise InputError(f"move_arrives + move_breaks + 3 * move_slips is {1 - self._move_stays:g}, more than 1")
        states = int(self.reachable_share * self.size**2) + 2
        kept = self.n_agents * (self.horizon + self.n_tools) * states * len(ACTIONS) + self.horizon * self.n_tools
        dense_moves = states**2 * len(ACTIONS)
        self._check_size(kept + dense_moves + self.size**2, "n_agents", "horizon", "size", "n_tools")

    @property
    def start(self) -> Cell:
        """The row and column in which every rover starts."""
        return self.size // 2, self.size // 2

    @cached_property
    def layouts(self) -> list[Layout]:
        """Each rover's maze."""
        return [self._drawn_layout(self.agent_rng(index)) for index in range(self.n_agents)]

    def build(self) -> Problem:
        draws = self._limit_rng().uniform(*self.limit_range, self.n_tools)
        limits = np.maximum(np.round(self.tool_share * self.n_agents / self.n_tools * draws), self.least_limit)
        tools = [Instantaneous(f"tool {tool}", limit) for tool, limit in enumerate(limits)]
        rovers = [self._rover(layout, f"rover {index}") for index, layout in enumerate(self.layouts)]
        return Problem(rovers, self.horizon, tools)

    def scene(self, problem: Problem) -> Scene:
        return Rovers(self)

    @property
    def _move_stays(self) -> float:
        return 1 - self.move_arrives - self.move_breaks - (len(DIRECTIONS) - 1) * self.move_slips

    def _drawn_layout(self, rng: np.random.Generator) -> Layout:
        for _ in range(_MAX_DRAWS):
            free = np.argwhere(rng.random((self.size, self.size)) >= self.wall_probability)
            cells = _reachable(self.start, {(row, column) for row, column in free.tolist()})
            task_states = np.flatnonzero(rng.random(len(cells)) < self.task_probability).tolist()
            if len(cells) > self.reachable_share * self.size**2 and task_states:
                move_tools = rng.integers(self.n_tools, size=len(cells))
                return Layout(cells, move_tools, {state: self._drawn_task(rng) for state in task_states})
        raise InputError(
            f"none of {_MAX_DRAWS} mazes had enough reachable cells and a task: "
            "lower wall_probability or reachable_share, or raise task_probability"
        )

    def _drawn_task(self, rng: np.random.Generator) -> Task:
        window = min(self.task_window, self.horizon)
        opens = int(rng.random() * (self.horizon - window + 1))
        return Task(int(rng.integers(self.n_tools)), rng.uniform(*self.task_rewards), range(opens, opens + window))

    def _rover(self, layout: Layout, name: str) -> AgentModel:
        state_of = {cell: state for state, cell in enumerate(layout.cells)}
        # Where each direction leads from each cell; at a wall, back to the cell itself.
        ahead = np.array([[state_of.get(to, state) for to in _neighbours(cell)] for cell, state in state_of.items()])
        states = np.arange(len(state_of))
        shape = self.horizon, len(states) + 1, len(ACTIONS)
        rewards = np.zeros(shape)
        allowed = np.zeros(shape, dtype=np.bool_)
        use = np.zeros((*shape[1:], self.n_tools))
        allowed[:, :, WAIT] = True
        allowed[:, :-1, MOVE:WORK] = np.tile(ahead != states[:, None], 2)
        use[states, SAFE_MOVE:WORK, layout.move_tools] = 1
        for state, task in layout.tasks.items():
            allowed[task.steps, state, WORK] = True
            rewards[task.steps, state, WORK] = task.reward
            use[state, WORK, task.tool] = 1
        ever_allowed = np.expand_dims(allowed.any(axis=0), -1)
        return AgentModel(
            self._transitions(ahead) * ever_allowed,
            rewards,
            use * ever_allowed,
            state_of[self.start],
            allowed,
            name=name,
            state_names=[*(f"row {row} column {column}" for row, column in layout.cells), "broken"],
            action_names=ACTIONS,
        )

    def _transitions(self, ahead: Ints) -> Floats:
        broken = len(ahead)
        certain = np.eye(broken + 1)
        stays = certain[:broken, None]
        arrives = certain[ahead]
        breaks = certain[broken]
        slips = arrives.sum(axis=1, keepdims=True) - arrives
        transitions = np.zeros((broken + 1, len(ACTIONS), broken + 1))
        transitions[:broken, [WAIT, WORK]] = (1 - self.break_probability) * stays + self.break_probability * breaks
        transitions[:broken, SAFE_MOVE:WORK] = (1 - self.break_probability) * arrives + self.break_probability * breaks
        transitions[:broken, MOVE:SAFE_MOVE] = (
            self.move_arrives * arrives
            + self.move_slips * slips
            + self.move_breaks * breaks
            + max(self._move_stays, 0) * stays
        )
        transitions[broken, WAIT] = breaks
        return transitions


def _neighbours(cell: Cell) -> list[Cell]:
    return [(cell[0] + down, cell[1] + right) for down, right in DIRECTIONS.values()]


def _reachable(start: Cell, free: set[Cell]) -> list[Cell]:
    reached = {start}
    frontier = {start}
    while frontier:
        frontier = ({neighbour for cell in frontier for neighbour in _neighbours(cell)} & free) - reached
        reached |= frontier
    return sorted(reached)


class Rovers:
    """The mazes of the first few rovers."""

    _COLUMNS, _ROWS = 4, 3
    _WALL, _FREE, _TASK, _OPEN_TASK = range(4)

    def __init__(self, domain: Maze) -> None:
        self._domain = domain
        self._layouts = domain.layouts[: self._COLUMNS * self._ROWS]
        shown = len(self._layouts)
        self._title = f"first {shown} of {domain.n_agents} rovers" if shown < domain.n_agents else ""

    def text(self, moment: Moment) -> list[str]:
        blocks = []
        for rover, (layout, state) in enumerate(zip(self._layouts, moment.states, strict=False)):
            signs = np.array(list("#.tT"))[self._grid(rover, moment.time)]
            if working := state < len(layout.cells):
                signs[layout.cells[state]] = "R"
            blocks.append([f"rover {rover}" if working else f"{rover} broken", *map(" ".join, signs)])
        width = max(2 * self._domain.size, 10) + 2
        lines = [self._title] if self._title else []
        for first in range(0, len(blocks), self._COLUMNS):
            rows = zip(*blocks[first : first + self._COLUMNS], strict=True)
            lines += ["".join(part.ljust(width) for part in row).rstrip() for row in rows] + [""]
        return [*lines, "R rover, # wall, T open task, t task to come"]

    def draw(self, chart: "Chart", moment: Moment) -> None:
        size = self._domain.size
        pitch = 1.25 * self._domain.size
        chart.scale((0, pitch * (self._COLUMNS - 1) + size), (pitch * self._ROWS, -0.25 * size))
        for rover, (layout, state) in enumerate(zip(self._layouts, moment.states, strict=False)):
            top, left = (pitch * index for index in divmod(rover, self._COLUMNS))
            working = state < len(layout.cells)
            grid = self._grid(rover, moment.time)
            for kind, colour in enumerate((DARK if working else PALE_GREY, "#f0f0f0", PALE_GREEN, GREEN)):
                rows, columns = np.nonzero(grid == kind)
                chart.boxes(left + columns, left + columns + 1, top + rows, top + rows + 1, colour)
            if working:
                row, column = layout.cells[state]
                chart.dots(left + column + 0.5, top + row + 0.5, ORANGE if moment.using[rover] else BLUE, 3 + 55 / size)
            else:
                chart.text(left + size / 2, top + size / 2, "broken", RED)
        chart.caption(f"rover: blue, or orange with a tool; task: green, pale before it opens\n{self._title}")

    def _grid(self, rover: int, time: int) -> Ints:
        layout = self._layouts[rover]
        grid = np.full((self._domain.size,) * 2, self._WALL)
        grid[tuple(np.transpose(layout.cells))] = self._FREE
        for state, task in layout.tasks.items():
            if time < task.steps.stop:
                grid[layout.cells[state]] = self._OPEN_TASK if time in task.steps else self._TASK
        return grid
