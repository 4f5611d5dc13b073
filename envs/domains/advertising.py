"""Advertising (Boutilier and Lu, UAI 2016): one budget draws equal customers down our sales funnel, not a rival's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mmdp_gym.arrays import Floats
from mmdp_gym.checks import float_array, number
from mmdp_gym.envs.domain import Domain
from mmdp_gym.envs.drawing import BLUE, GREEN, GREY, ORANGE, Census, Moment, Scene
from mmdp_gym.errors import InputError
from mmdp_gym.model.agent import AgentModel
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Budget

if TYPE_CHECKING:
    from mmdp_gym.envs.charts import Chart

STATES = (
    "new",
    *(f"general {stage}" for stage in range(1, 6)),
    *(f"ours {stage}" for stage in range(1, 4)),
    "bought ours",
    *(f"rival {stage}" for stage in range(1, 4)),
    "bought rival",
    "gone",
)
ACTIONS = ("no advert", *(f"advert {level}" for level in range(1, 5)))
BOUGHT, GONE = STATES.index("bought ours"), STATES.index("gone")

_GENERAL = (0.25, 0.25, 0.3, 0.325, 0.35)
_OURS = (0.25, 0.25, 0.25, 0.35, 0.425)
_RIVAL = (0.25, 0.25, 0.25, 0.2, 0.15)
# State -> next state -> probability, for all actions or for each. What is left of a row leads to `gone`.
_FUNNEL: dict[int, dict[int, float | tuple[float, ...]]] = {
    0: {1: 0.25, 2: 0.25, 3: 0.25, 6: 0.1, 10: 0.15},
    1: {1: 0.6, 2: _GENERAL},
    2: {2: 0.5, 3: _GENERAL},
    3: {3: 0.5, 4: _GENERAL},
    4: {4: 0.5, 5: _GENERAL},
    5: {5: 0.4, 6: (0.15, 0.15, 0.175, 0.225, 0.3), 10: (0.15, 0.15, 0.15, 0.125, 0.1)},
    6: {6: 0.5, 7: _OURS, 10: (0.1, 0.1, 0.1, 0.05, 0.025)},
    7: {7: 0.5, 8: _OURS, 10: (0.05, 0.05, 0.05, 0.025, 0.025)},
    8: {8: 0.5, 9: _OURS, 10: 0.025},
    10: {10: 0.5, 11: _RIVAL, 6: (0.1, 0.1, 0.1, 0.15, 0.2)},
    11: {11: 0.5, 12: _RIVAL, 6: (0.05, 0.05, 0.05, 0.1, 0.15)},
    12: {12: 0.5, 13: _RIVAL, 6: (0.025, 0.025, 0.025, 0.075, 0.125)},
}
_BUDGET_PER_CUSTOMER = 4.0


@dataclass(frozen=True, kw_only=True)
class Advertising(Domain):
    """Equal customers, who drift from general interest into our sales funnel or a rival's, or leave.

    Stronger adverts move them on faster, and win more of them from the rival. One budget covers the whole episode.

    States: `new`, `general 1` to `5`, `ours 1` to `3`, `bought ours`, `rival 1` to `3`, `bought rival` and `gone`.

    Actions: `no advert`, and `advert 1` to `4`, which use `money`.

    Rewards: `sale_value * discount**t` for being in `bought ours` at step `t`.

    Args:
        n_agents: the number of customers.
        horizon: the number of steps.
        instance_seed: unused, as there is nothing to draw.
        budget: the team's total; 4 for each customer by default.
        sale_value: the reward for a sale at step 0.
        discount: what each step leaves of that.
        costs: the use of each action.
        transitions: your own funnel, of shape `(15, 5, 15)`.
    """

    name = "advertising"
    description = "Customers in a sales funnel, and one advertising budget for all of them"

    n_agents: int = 1000
    horizon: int = 50
    budget: float | None = None
    sale_value: float = 200.0
    discount: float = 0.975
    costs: Sequence[float] = (0.0, 1.0, 2.0, 3.0, 4.0)
    transitions: ArrayLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_numbers("sale_value")
        self._check_numbers("discount", high=1)
        if self.budget is not None:
            number("budget", self.budget, 0)
        costs = float_array("costs", self.costs)
        if costs.shape != (len(ACTIONS),) or not (np.isfinite(costs) & (costs >= 0)).all():
            raise InputError(f"costs must list {len(ACTIONS)} finite numbers, none negative, not {self.costs!r}")
        self._check_size(self.horizon * len(STATES) * len(ACTIONS), "horizon")

    def build(self) -> Problem:
        rewards = np.zeros((self.horizon, len(STATES), len(ACTIONS)))
        rewards[:, BOUGHT] = self.sale_value * self.discount ** np.arange(self.horizon)[:, None]
        customer = AgentModel(
            _funnel() if self.transitions is None else self.transitions,
            rewards,
            np.broadcast_to(self.costs, rewards.shape[1:]),
            name="customer",
            state_names=STATES,
            action_names=ACTIONS,
        )
        budget = _BUDGET_PER_CUSTOMER * self.n_agents if self.budget is None else self.budget
        return Problem([customer] * self.n_agents, self.horizon, [Budget("money", budget)])

    def scene(self, problem: Problem) -> Scene:
        return Funnel(problem)


def _funnel() -> Floats:
    transitions = np.zeros((len(STATES), len(ACTIONS), len(STATES)))
    for state, moves in _FUNNEL.items():
        for next_state, probability in moves.items():
            transitions[state, :, next_state] = probability
    transitions[..., GONE] = np.round(1 - transitions.sum(axis=-1), 12).clip(0)
    return transitions


class Funnel(Census):
    """The count by state, as centred bars."""

    def draw(self, chart: "Chart", moment: Moment) -> None:
        counts = self._counts(moment)
        total = len(moment.states)
        chart.scale((-0.6, 0.6), (len(counts) - 0.4, -0.6))
        for row, (name, count) in enumerate(counts.items()):
            colour = GREEN if "ours" in name else ORANGE if "rival" in name else GREY if name == "gone" else BLUE
            # Square roots, or the few customers near a sale could not be seen beside the many who have gone.
            if half := np.sqrt(count / total) / 2:
                chart.boxes(-half, half, row - 0.4, row + 0.4, colour)
                chart.text(half, row, f" {count}", align=0)
        chart.x_axis("customers (square-root scale)", ticks=False)
        chart.y_axis(names=list(counts))
