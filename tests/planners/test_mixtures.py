"""Lamps that are each on with some chance, so that their use is binomial."""

import numpy as np
import pytest

from mmdp_gym import AgentModel, Instantaneous, Problem
from mmdp_gym.planners import Unconstrained
from mmdp_gym.planners.chance.limit_search import _mixed
from mmdp_gym.risk.team_use import team_use


def lit(reward):
    lamp = AgentModel(np.ones((1, 2, 1)), [[0, reward]], [[0, 1]])
    return Unconstrained().plan(Problem([lamp] * 10, 1, [Instantaneous("power", 5)])).policies


def test_each_agent_follows_the_second_policies_with_the_given_chance():
    on = lit(1)
    off = lit(-1).on(on.problem)
    mixed = _mixed(off, on, 0.3)
    assert mixed.expected_value == pytest.approx(10 * 0.3)
    assert team_use(mixed)[0].variance == pytest.approx(10 * 0.3 * 0.7)
