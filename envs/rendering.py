"""Frames: a domain's scene, beside the use of each resource against its limit."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmdp_gym.arrays import Bools, Floats
from mmdp_gym.checks import one_of
from mmdp_gym.envs.domain import Domain
from mmdp_gym.envs.drawing import BLUE, DARK, PALE_GREY, RED, Census, Moment, bar, label

if TYPE_CHECKING:
    from mmdp_gym.envs.charts import Chart
    from mmdp_gym.rollouts.simulator import Simulator

METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}

_MAX_PANELS = 4
# In pixels. The picture's sides are multiples of 16, as video codecs like them.
_WIDTH = 960
_HEIGHT = 480
_TOP = 36
_BOTTOM = 420
_PANEL_GAP = 16
_SCENE_LEFT = 130
_SCENE_RIGHT = 560
_USE_LEFT = 650
_USE_RIGHT = 935


class UseHistory(NamedTuple):
    """One episode's `(horizon, k)` figures."""

    counted: Floats
    """What stands against each limit: a step's use, or for a budget the use so far. 0 in steps that were not taken."""
    violated: Bools
    limits: Floats
    """As drawn for this episode."""


class Renderer:
    """Shows the episodes of a simulator, and must be given the result of each of its steps."""

    def __init__(self, mode: str, simulator: "Simulator", domain: Domain | None) -> None:
        self._mode = one_of("render_mode", mode, METADATA["render_modes"])
        self._simulator = simulator
        self._problem = simulator.problem
        self._constraints = self._problem.constraints
        mechanics = simulator.mechanics
        # A domain's scene shows its own agents, and days may bring others.
        self._scene = domain.scene(self._problem) if domain and mechanics.has_one_team else Census(self._problem)
        possible = mechanics.limits[mechanics.weights > 0]
        self._lowest = possible.min(axis=0)
        self._highest = possible.max(axis=0)
        self._counted = np.zeros((len(simulator.time), *self._constraints.index.shape))
        self._violated = np.zeros(self._counted.shape, dtype=np.bool_)
        self._using, self._giving = np.zeros((2, *simulator.states.shape), dtype=np.bool_)

    def restart(self, which: Bools) -> None:
        """Forget the past of the slots that were just reset, since an episode may start at any step."""
        self._counted[which] = 0
        self._violated[which] = False
        self._using[:, which] = self._giving[:, which] = False
        slots = np.flatnonzero(which)
        simulator = self._simulator
        spent = np.where(self._constraints.cumulative, simulator.cumulative.T[slots], 0)
        self._counted[slots, np.maximum(simulator.time[slots] - 1, 0)] = spent

    def record(self, result: Floats) -> None:
        """Take note of a step of all slots."""
        rows = self._simulator.rows
        time = self._simulator.time
        step = np.arange(len(time)), time - 1
        use = result[rows.resource_use].T
        so_far = result[rows.cumulative_use].T
        self._counted[step] = np.where(self._constraints.cumulative, so_far, use)
        self._violated[step] = result[rows.violation].T > 0
        agent_use = result[rows.agent_use].reshape(len(self._using), -1, len(time))
        self._using[:] = (agent_use > 0).any(axis=1)
        self._giving[:] = (agent_use < 0).any(axis=1)

    def frame(self, slot: int) -> str | NDArray[np.uint8]:
        """Text or a picture of one slot's episode."""
        simulator = self._simulator
        time = int(simulator.time[slot])
        moment = Moment(time, simulator.states[:, slot], self._using[:, slot], self._giving[:, slot])
        title = f"after {time} of {self._problem.horizon} steps"
        day = simulator.day[slot]
        if simulator.days is not None:
            title += f", on day {day}"
        first, end = simulator.mechanics.first_scenario[day : day + 2]
        if end - first > 1:
            title += f", in scenario {simulator.scenario[slot] - first}"
        limits = simulator.mechanics.limits[simulator.scenario[slot]]
        history = UseHistory(self._counted[slot], self._violated[slot], limits)
        return (self._text if self._mode == "ansi" else self._picture)(title, moment, history)

    def _text(self, title: str, moment: Moment, history: UseHistory) -> str:
        lines = [title, "", *self._scene.text(moment), ""]
        names = [label(resource.name) for resource in self._problem.resources]
        width = max(map(len, names))
        last_step = (figures[max(moment.time - 1, 0)] for figures in history)
        for name, use, violated, limit in zip(names, *last_step, strict=True):
            share = max(use, 0) / limit if limit > 0 else float(use > limit)
            mark = " VIOLATED" if violated else ""
            lines.append(f"{name:>{width}} {bar(share)} {use:g} of {limit:g}{mark}")
        return "\n".join(lines) + "\n"

    def _picture(self, title: str, moment: Moment, history: UseHistory) -> NDArray[np.uint8]:
        from mmdp_gym.envs.charts import Chart, Picture  # loads Pillow and matplotlib

        n_resources = len(self._problem.resources)
        panels = min(n_resources, _MAX_PANELS)
        if n_resources > panels:
            title += f" (first {panels} of {n_resources} resources)"
        picture = Picture(_WIDTH, _HEIGHT)
        picture.text(_WIDTH / 2, _TOP / 2, title)
        self._scene.draw(Chart(picture, _SCENE_LEFT, _TOP, _SCENE_RIGHT, _BOTTOM), moment)
        pitch = (_BOTTOM - _TOP + _PANEL_GAP) // panels
        for resource in range(panels):
            top = _TOP + resource * pitch
            chart = Chart(picture, _USE_LEFT, top, _USE_RIGHT, top + pitch - _PANEL_GAP)
            self._draw_use(chart, resource, history)
            chart.x_axis("", numbers=resource == panels - 1)
        grey = "; grey: its range" if len(self._simulator.mechanics.limits) > 1 else ""
        chart.caption(f"step\nline: the limit{grey}; red: violated")
        return picture.array()

    def _draw_use(self, chart: "Chart", resource: int, history: UseHistory) -> None:
        constraints = self._constraints
        steps = np.arange(self._problem.horizon)
        use = history.counted[:, resource]
        violated = history.violated[:, resource]
        limits = history.limits[:, resource]
        lowest = self._lowest[:, resource]
        highest = self._highest[:, resource]
        shown = np.concatenate([1.05 * use, 1.3 * limits, lowest, highest, [0]])
        bottom, top = shown.min(), shown[np.isfinite(shown)].max()
        chart.scale((-0.5, len(steps) - 0.5), (bottom, max(top, -0.1 * bottom) or 1.0))
        unsure = steps[lowest < highest]
        chart.boxes(unsure - 0.5, unsure + 0.5, lowest[unsure], highest[unsure], PALE_GREY)
        for bars, colour in ((steps[~violated & (use != 0)], BLUE), (steps[violated], RED)):
            chart.boxes(bars - 0.35, bars + 0.35, 0, use[bars], colour)
        # Under a negative limit, no use at all is a violation, and has no bar.
        idle = steps[violated & (use == 0)]
        chart.lines(idle - 0.35, 0, idle + 0.35, 0, RED, width=5)
        limited = steps[np.isfinite(limits)]
        chart.lines(limited - 0.5, limits[limited], limited + 0.5, limits[limited], DARK, width=2)
        changes = steps[1:][limits[1:] != limits[:-1]]
        chart.lines(changes - 0.5, limits[changes - 1], changes - 0.5, limits[changes], DARK, width=2)
        chart.lines(-0.5, 0, len(steps), 0, DARK, width=1)
        name = label(self._problem.resources[resource].name)
        chart.y_axis(f"{name} so far" if constraints.cumulative[resource] else name)
