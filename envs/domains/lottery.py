"""Lottery, from the supplement of de Nijs, Walraven, de Weerdt and Spaan (AAAI 2017)."""

from dataclasses import dataclass

import numpy as np

from mmdp_gym.checks import number
from mmdp_gym.envs.domain import Domain
from mmdp_gym.model.agent import AgentModel
from mmdp_gym.model.problem import Problem
from mmdp_gym.model.resources import Instantaneous

STATES = ("start", "win", "lose", "paid", "unpaid")
ACTIONS = ("pass", "claim")
START, WIN, LOSE, PAID, UNPAID = range(len(STATES))
CLAIM = ACTIONS.index("claim")


@dataclass(frozen=True, kw_only=True)
class Lottery(Domain):
    """Players who each win with probability 1/n, and need the one shared unit to claim the prize.

    A limit that holds in expectation lets every winner claim, and is violated whenever two win; preallocation earns
    only 1/n.

    States: `start`, `win`, `lose`, `paid` and `unpaid`.

    Actions: `pass`, and `claim`, which uses `claims` in any state.

    Rewards: the prize, for the one step spent in `paid`. That is the third, so a shorter horizon earns nothing.

    Args:
        n_agents: the number of players, who are all equal.
        horizon: the number of steps.
        instance_seed: unused, as there is nothing to draw.
        win_probability: each player's chance; `1 / n_agents` by default.
        prize: the reward for being paid.
        claim_use: the use of one claim.
        limit: in each step.
    """

    name = "lottery"
    description = "Players who rarely win, and share the means to claim a prize"

    n_agents: int = 10
    horizon: int = 3
    win_probability: float | None = None
    prize: float = 1.0
    claim_use: float = 1.0
    limit: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_numbers("prize", "claim_use")
        number("limit", self.limit, 0)
        if self.win_probability is not None:
            self._check_numbers("win_probability", high=1)

    def build(self) -> Problem:
        chance = 1 / self.n_agents if self.win_probability is None else self.win_probability
        transitions = np.zeros((len(STATES), len(ACTIONS), len(STATES)))
        transitions[START, :, WIN] = chance
        transitions[START, :, LOSE] = 1 - chance
        transitions[WIN:, :, UNPAID] = 1
        transitions[WIN, CLAIM, [PAID, UNPAID]] = 1, 0
        rewards, use = np.zeros((2, len(STATES), len(ACTIONS)))
        rewards[PAID] = self.prize
        use[:, CLAIM] = self.claim_use
        player = AgentModel(transitions, rewards, use, START, name="player", state_names=STATES, action_names=ACTIONS)
        return Problem([player] * self.n_agents, self.horizon, [Instantaneous("claims", self.limit)])
