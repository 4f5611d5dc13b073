"""Frames: a domain's scene, beside the use of each resource against its limit."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmdp_gym.arrays import Bools, Floats
from mmdp_gym.checks import one_of
from mmdp_gym.envs.domain import Domain
from mmdp_gym.envs.drawing import BLUE, DARK, GREY, RED, Census, Moment, bar, label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mmdp_gym.rollouts.simulator import Simulator

METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}

_MAX_PANELS = 4
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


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
        self._simulator, self._problem = simulator, simulator.problem
        self._constraints = self._problem.constraints
        self._scene = Census(self._problem) if domain is None else domain._scene(self._problem)
        self._counted = np.zeros((len(simulator.time), *self._constraints.index.shape))
        self._violated = np.zeros(self._counted.shape, dtype=np.bool_)
        self._using, self._giving = np.zeros((2, *simulator.states.shape), dtype=np.bool_)

    def restart(self, which: Bools) -> None:
        """Forget the past of the slots that were just reset, since an episode may start at any step."""
        self._counted[which], self._violated[which] = 0, False
        self._using[:, which] = self._giving[:, which] = False
        slots, simulator = np.flatnonzero(which), self._simulator
        spent = np.where(self._constraints.cumulative, simulator.cumulative.T[slots], 0)
        self._counted[slots, np.maximum(simulator.time[slots] - 1, 0)] = spent

    def record(self, result: Floats) -> None:
        """Take note of a step of all slots."""
        rows, time = self._simulator.rows, self._simulator.time
        step = np.arange(len(time)), time - 1
        use, so_far = result[rows.resource_use].T, result[rows.cumulative_use].T
        self._counted[step] = np.where(self._constraints.cumulative, so_far, use)
        self._violated[step] = result[rows.violation].T > 0
        agent_use = result[rows.agent_use].reshape(len(self._using), -1, len(time))
        self._using[:], self._giving[:] = (agent_use > 0).any(axis=1), (agent_use < 0).any(axis=1)

    def frame(self, slot: int) -> Any:
        """Text or a picture of one slot's episode."""
        simulator, constraints = self._simulator, self._constraints
        time = int(simulator.time[slot])
        moment = Moment(time, simulator.states[:, slot], self._using[:, slot], self._giving[:, slot])
        title = f"after {time} of {self._problem.horizon} steps"
        if constraints.is_uncertain:
            title += f", in scenario {simulator.scenario[slot]}"
        limits = constraints.scenarios[simulator.scenario[slot]][constraints.index]
        history = UseHistory(self._counted[slot], self._violated[slot], limits)
        return (self._text if self._mode == "ansi" else self._picture)(title, moment, history)

    def _text(self, title: str, moment: Moment, history: UseHistory) -> str:
        lines = [title, "", *self._scene.text(moment), ""]
        names = [label(resource.name) for resource in self._problem.resources]
        width, last_step = max(map(len, names)), (figures[max(moment.time - 1, 0)] for figures in history)
        for name, use, violated, limit in zip(names, *last_step, strict=True):
            share = max(use, 0) / limit if limit > 0 else float(use > limit)
            lines.append(f"{name:>{width}} {bar(share)} {use:g} of {limit:g}{' VIOLATED' * bool(violated)}")
        return "\n".join(lines) + "\n"

    def _picture(self, title: str, moment: Moment, history: UseHistory) -> NDArray[np.uint8]:
        from matplotlib import style
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        n_resources = len(self._problem.resources)
        if n_resources > (panels := min(n_resources, _MAX_PANELS)):
            title += f" (first {panels} of {n_resources} resources)"
        with style.context(["default", _STYLE]):
            figure = Figure(figsize=(9.6, 4.8), dpi=100)  # multiples of 16 pixels, as video codecs like them
            figure.suptitle(title)
            grid = figure.add_gridspec(panels, 2, width_ratios=(3, 2), left=0.13, right=0.98, top=0.92, wspace=0.22)
            self._scene.draw(figure.add_subplot(grid[:, 0]), moment)
            for resource in range(panels):
                axes = figure.add_subplot(grid[resource, 1])
                self._draw_use(axes, resource, history)
                axes.tick_params(labelbottom=resource == panels - 1)
            other_limits = "; grey: its range" * self._constraints.is_uncertain
            axes.set_xlabel(f"step (line: the limit{other_limits}; red: violated)")
            canvas: Any = FigureCanvasAgg(figure)
            canvas.draw()
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()

    def _draw_use(self, axes: "Axes", resource: int, history: UseHistory) -> None:
        constraints, edges = self._constraints, np.arange(self._problem.horizon + 1) - 0.5
        use, violated, limits = (figures[:, resource] for figures in history)
        lowest, highest = (ends[constraints.index[:, resource]] for ends in (constraints.lowest, constraints.highest))
        shown = np.concatenate([1.05 * use, 1.3 * limits, lowest, highest, [0]])
        bottom, top = shown.min(), shown[np.isfinite(shown)].max()
        top = max(top, -0.1 * bottom) or 1.0
        if (lowest < highest).any():
            floor, ceiling = np.minimum(lowest, top), np.minimum(highest, top)
            axes.stairs(ceiling, edges, baseline=floor, fill=True, color=GREY, alpha=0.5, linewidth=0)
        steps = np.flatnonzero(use)
        axes.bar(steps, use[steps], color=np.where(violated[steps], RED, BLUE).tolist() or BLUE)
        # Under a negative limit, no use at all is a violation, and has no bar.
        idle = np.flatnonzero(violated & (use == 0))
        axes.hlines(use[idle], idle - 0.4, idle + 0.4, RED, linewidth=4)
        axes.stairs(np.where(np.isfinite(limits), limits, np.nan), edges, baseline=None, color=DARK, linewidth=1.5)
        if bottom < 0:
            axes.axhline(0, color=DARK, linewidth=0.5)
        name = label(self._problem.resources[resource].name) + " so far" * bool(constraints.cumulative[resource])
        axes.set(xlim=edges[[0, -1]], ylim=(bottom, top), ylabel=name)
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
