"""Frames: a domain's scene, beside the use of each resource against its limit."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mmdp_gym.arrays import Bools, Floats
from mmdp_gym.checks import one_of
from mmdp_gym.envs.domain import Domain
from mmdp_gym.envs.drawing import BLUE, DARK, RED, Census, Moment, bar, label
from mmdp_gym.model.resources import violation_threshold

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mmdp_gym.rollouts.simulator import Simulator

METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}

_MOST_PANELS = 4
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


class Renderer:
    """Shows the episodes of a simulator, and must be given the result of each of its steps."""

    def __init__(self, mode: str, simulator: "Simulator", domain: Domain | None) -> None:
        self._mode = one_of("render_mode", mode, METADATA["render_modes"])
        self._simulator, self._problem = simulator, simulator.problem
        self._scene = Census(self._problem) if domain is None else domain._scene(self._problem)
        self._limits = self._problem.limits[self._problem.constraint_of]
        # What counts against each limit: a step's use, or for a budget the use so far.
        self._counted = np.zeros((len(simulator.time), *self._limits.shape))
        self._using, self._giving = np.zeros((2, *simulator.states.shape), dtype=np.bool_)

    def restart(self, which: Bools) -> None:
        """Forget the past of the slots that were just reset, since an episode may start at any step."""
        self._counted[which], self._using[:, which] = 0, False

    def record(self, result: Floats) -> None:
        rows, time = self._simulator.rows, self._simulator.time
        counted = np.where(self._problem.is_budget, result[rows.cumulative_use].T, result[rows.resource_use].T)
        self._counted[np.arange(len(time)), time - 1] = counted
        agent_use = result[rows.agent_use].reshape(len(self._using), -1, len(time))
        self._using[:], self._giving[:] = (agent_use > 0).any(axis=1), (agent_use < 0).any(axis=1)

    def frame(self, slot: int) -> Any:
        time = int(self._simulator.time[slot])
        using, giving = (agents[:, slot] & (time > 0) for agents in (self._using, self._giving))
        moment = Moment(time, self._simulator.states[:, slot], using, giving)
        title = f"after {time} of {self._problem.horizon} steps"
        return (self._text if self._mode == "ansi" else self._picture)(title, moment, self._counted[slot, :time])

    def _text(self, title: str, moment: Moment, counted: Floats) -> str:
        lines = [title, "", *self._scene.text(moment), ""]
        limits = self._limits[max(moment.time - 1, 0)]
        last_use = counted[-1] if moment.time else np.zeros_like(limits)
        for resource, use, limit in zip(self._problem.resources, last_use, limits, strict=True):
            share = use / limit if limit else float(use > 0)
            verdict = " VIOLATED" if use > violation_threshold(limit) else ""
            lines.append(f"{label(resource.name)} {bar(share)} {use:g} of {limit:g}{verdict}")
        return "\n".join(lines) + "\n"

    def _picture(self, title: str, moment: Moment, counted: Floats) -> NDArray[np.uint8]:
        from matplotlib import style
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        n_resources = len(self._problem.resources)
        if n_resources > (panels := min(n_resources, _MOST_PANELS)):
            title += f" (first {panels} of {n_resources} resources)"
        with style.context(["default", _STYLE]):
            figure = Figure(figsize=(9.6, 4.8), dpi=100)  # multiples of 16 pixels, as video codecs like them
            figure.suptitle(title)
            grid = figure.add_gridspec(panels, 2, width_ratios=(3, 2), left=0.13, right=0.98, top=0.92, wspace=0.22)
            self._scene.draw(figure.add_subplot(grid[:, 0]), moment)
            for resource in range(panels):
                axes = figure.add_subplot(grid[resource, 1])
                self._draw_use(axes, resource, counted[:, resource])
                axes.tick_params(labelbottom=resource == panels - 1)
            axes.set_xlabel("step (line: the limit; red: above it)")
            canvas: Any = FigureCanvasAgg(figure)
            canvas.draw()
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()

    def _draw_use(self, axes: "Axes", resource: int, use: Floats) -> None:
        limits, edges = self._limits[:, resource], np.arange(self._problem.horizon + 1) - 0.5
        above = use > violation_threshold(limits[: len(use)])
        axes.bar(np.arange(len(use)), use, color=np.where(above, RED, BLUE).tolist())
        finite = np.isfinite(limits)
        axes.stairs(np.where(finite, limits, np.nan), edges, baseline=None, color=DARK, linewidth=1.5)
        top = max(1.3 * limits[finite].max(initial=0), 1.05 * use.max(initial=0)) or 1.0
        name = label(self._problem.resources[resource].name) + " so far" * bool(self._problem.is_budget[resource])
        axes.set(xlim=edges[[0, -1]], ylim=(0, top), ylabel=name)
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
