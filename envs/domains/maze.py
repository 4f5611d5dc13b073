"""Mars rovers (Wu and Durfee, JAIR 2010): each explores a maze of its own, and all borrow from one store of tools.

A rover's states are the cells that it can reach, row by row, and then `broken`.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.envs.domain import Domain
from mmdp_gym.errors import InputError
from mmdp_gym.model.agent import AgentModel
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Instantaneous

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

    @property
    def start(self) -> Cell:
        return self.size // 2, self.size // 2

    @cached_property
    def layouts(self) -> list[Layout]:
        return [self._drawn_layout(self._agent_rng(index)) for index in range(self.n_agents)]

    def build(self) -> Problem:
        draws = self._limit_rng().uniform(*self.limit_range, self.n_tools)
        limits = np.maximum(np.round(self.tool_share * self.n_agents / self.n_tools * draws), self.least_limit)
        tools = [Instantaneous(f"tool {tool}", limit) for tool, limit in enumerate(limits)]
        rovers = [self._rover(layout, f"rover {index}") for index, layout in enumerate(self.layouts)]
        return Problem(rovers, self.horizon, tools)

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
        rewards, allowed, use = np.zeros(shape), np.zeros(shape, dtype=np.bool_), np.zeros((*shape[1:], self.n_tools))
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
        stays, arrives, breaks = certain[:broken, None], certain[ahead], certain[broken]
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
    reached, frontier = {start}, {start}
    while frontier:
        frontier = ({neighbour for cell in frontier for neighbour in _neighbours(cell)} & free) - reached
        reached |= frontier
    return sorted(reached)
