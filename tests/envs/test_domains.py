"""The models, against their descriptions."""

import math
from dataclasses import dataclass, field

import numpy as np
import pytest
from scipy.optimize import brentq

from mmdp_gym import AgentModel, Budget, InputError, Problem
from mmdp_gym.envs import DOMAINS, Domain, make_problem
from support import dense


def forward(agent, horizon, action):
    """The expected return and the last distribution of states when always taking `action`."""
    transitions, rewards, _, _ = dense(agent, horizon)
    occupancy, value = agent.initial_distribution, 0.0
    for t in range(horizon):
        value += occupancy @ rewards[t, :, action]
        occupancy = occupancy @ transitions[t, :, action]
    return value, occupancy


@pytest.mark.parametrize("domain", DOMAINS)
def test_every_domain_takes_the_common_parameters_and_names_everything(domain):
    problem = make_problem(domain, n_agents=3, horizon=5, instance_seed=2)
    assert (problem.n_agents, problem.horizon) == (3, 5)
    assert all(agent.name and agent.state_names and agent.action_names for agent in problem.agents)
    assert make_problem(domain, **DOMAINS[domain].defaults()) == make_problem(domain)
    assert make_problem(domain, n_agents=1, horizon=1).n_agents == 1


@pytest.mark.parametrize("domain", ["tcl", "maze", "charging"])
def test_a_larger_team_keeps_the_agents_and_another_seed_changes_them(domain):
    small, large = make_problem(domain, n_agents=3), make_problem(domain, n_agents=8)
    assert small.agents == large.agents[:3]
    assert len({agent.rows.probability.tobytes() for agent in large.agents}) == 8
    assert not set(make_problem(domain, n_agents=8, instance_seed=1).agents) & set(large.agents)


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("value", ["many", math.nan, -math.inf, [[1], 2]])
def test_a_bad_value_of_any_parameter_is_named(domain, value):
    for parameter in DOMAINS[domain].defaults():
        with pytest.raises(InputError, match="limit" if parameter == "limits" else parameter):
            make_problem(domain, **{"n_agents": 1, parameter: value})


@pytest.mark.parametrize(
    ("domain", "parameters", "message"),
    [
        ("tlc", {}, "unknown domain 'tlc'"),
        ("tcl", {"n_agent": 3}, "unknown tcl parameter 'n_agent' .did you mean 'n_agents'"),
        ("tcl", {"limits": [1, 2]}, "2 limits, but the horizon is 24"),
        ("tcl", {"outside_temperature": 25}, "must lie below"),
        ("tcl", {"outside_temperature": [0, 1]}, "2 entries, but the horizon is 24"),
        ("tcl", {"horizon": 2, "outside_temperature": [0, math.nan]}, "outside_temperature is nan at index 1"),
        ("tcl", {"horizon": 2, "outside_temperature": [20, 21]}, "the mean of outside_temperature must lie below"),
        ("tcl", {"design_temperature": 20}, "design_temperature must lie below"),
        ("tcl", {"high_range": (0.9, 0.5)}, "low <= high"),
        ("lottery", {"n_agents": 0}, "n_agents must be a whole number of at least 1"),
        ("maze", {"move_arrives": 0.9}, "more than 1"),
        ("maze", {"wall_probability": 1}, "lower wall_probability"),
        ("advertising", {"costs": [0, 1]}, "costs must list 5"),
    ],
)
def test_impossible_settings_are_refused(domain, parameters, message):
    with pytest.raises(InputError, match=message):
        make_problem(domain, **parameters)


@pytest.mark.parametrize(
    ("domain", "parameter", "value"),
    [
        *((domain, "n_agents", 10**8) for domain in DOMAINS),
        *((domain, "horizon", 10**9) for domain in DOMAINS),
        ("tcl", "n_agents", 20_000_000),
        ("tcl", "n_states", 10**5),
        ("tcl", "power_levels", 10**9),
        ("maze", "n_agents", 2_000_000),
        ("maze", "horizon", 5_000_000),
        ("maze", "size", 1000),
        ("maze", "size", 10**200),
        ("maze", "n_tools", 10**9),
        ("charging", "n_agents", 2_000_000),
        ("charging", "horizon", 100_000),
        ("charging", "n_feeders", 10**9),
        ("charging", "n_scenarios", 10**9),
    ],
)
def test_what_would_fill_the_memory_is_refused_before_it_is_built(domain, parameter, value):
    with pytest.raises(InputError, match=f"^{parameter}(={value})? is too large"):
        DOMAINS[domain](**{parameter: value})


def test_a_users_domain_needs_only_its_fields_and_build():
    @dataclass(frozen=True, kw_only=True)
    class Lamps(Domain):
        n_agents: int = 2
        horizon: int = 3
        uses: list = field(default_factory=lambda: [0, 1])

        def build(self):
            worths = [self.agent_rng(index).random() for index in range(self.n_agents)]
            lamps = [AgentModel(np.ones((1, 2, 1)), [[0, worth]], [self.uses]) for worth in worths]
            return Problem(lamps, self.horizon, [Budget("oil", 1)])

    assert Lamps.defaults() == {"n_agents": 2, "horizon": 3, "instance_seed": 0, "uses": [0, 1]}
    assert Lamps().build().agents == Lamps(n_agents=5).build().agents[:2]
    with pytest.raises(InputError, match="horizon is too large"):
        Lamps(horizon=10**9)


@pytest.mark.parametrize("horizon", [3, 6])
def test_a_lottery_winner_who_claims_is_paid_once(horizon):
    problem = make_problem("lottery", n_agents=8, horizon=horizon)
    (player,) = problem.types
    assert forward(player, horizon, player.action_names.index("claim"))[0] == pytest.approx(1 / 8)
    assert forward(player, horizon, player.action_names.index("pass"))[0] == 0
    assert player.consumption[..., 0].tolist() == [[0, 1]] * 5
    assert problem.limits.tolist() == [1] * horizon


@pytest.mark.parametrize(
    ("n_states", "outside", "design"), [(24, 0, None), (7, -10, None), (7, [-10, 25, 0], None), (7, [-10, 25, 0], -5)]
)
def test_tcl_transitions_match_simulated_temperatures(n_states, outside, design):
    weather = {"outside_temperature": outside, "design_temperature": design, "horizon": 3}
    settings = {"cooling_seconds": (180, 180), "heating_seconds": (240, 240), "power_levels": 3}
    house = make_problem("tcl", n_agents=1, n_states=n_states, **weather, **settings).agents[0]

    def after(temperature, steps, a, pull):
        for _ in range(steps):
            temperature = a * temperature + (1 - a) * pull
        return temperature

    design = np.mean(outside) if design is None else design
    a = brentq(lambda a: after(20.5, 3, a, design) - 19.5, 0, 1)
    gain = brentq(lambda gain: after(19.5, 4, a, design + gain) - 20.5, 0, 1000)
    coldest, within_bin = 20 - n_states / 4, (np.arange(1000) + 0.5) / 2000
    transitions = dense(house, 3)[0]
    for t, state, level in np.ndindex(3, n_states, 3):
        reached = after(coldest + state / 2 + within_bin, 1, a, np.broadcast_to(outside, 3)[t] + gain * level / 2)
        bins = np.clip((reached - coldest) // 0.5, 0, n_states - 1).astype(int)
        assert transitions[t, state, level] == pytest.approx(np.bincount(bins, minlength=n_states) / 1000, abs=1e-3)


def test_steady_weather_is_one_temperature():
    assert make_problem("tcl", outside_temperature=[0.1] * 24) == make_problem("tcl", outside_temperature=0.1)


def test_tcl_rewards_count_the_worse_edge_of_a_bin():
    house = make_problem("tcl", n_agents=1).agents[0]
    reward = dict(zip(house.state_names, house.rewards[:, 0], strict=True))
    assert [reward[name] for name in ("19.5 to 20", "20 to 20.5", "20.5 to 21", "14 to 14.5")] == [0, 0, -0.25, -30.25]
    assert house.state_names[house.initial_distribution.argmax()] == "20 to 20.5"


def test_tcl_limits_alternate_and_scale():
    limits = make_problem("tcl", n_agents=100, horizon=600).limits
    high = limits >= 55
    assert high[0]
    assert (limits[high] <= 90).all()
    assert ((limits[~high] >= 10) & (limits[~high] <= 45)).all()
    assert set(np.diff(np.flatnonzero(high[1:] & ~high[:-1]))) == {8, 10, 12}
    assert high.mean() == pytest.approx(0.5, abs=0.05)
    finer = make_problem("tcl", n_agents=100, power_levels=4)
    assert finer.limits == pytest.approx(3 * limits[:24], abs=2)
    assert finer.agents[0].consumption[0, :, 0].tolist() == [0, 1, 2, 3]
    assert make_problem("tcl", horizon=3, limits=[1, 2.5, math.inf]).limits.tolist() == [1, 2.5, math.inf]


def test_rovers_move_break_and_work_as_described():
    problem = make_problem("maze", n_agents=6)
    steps = {"north": (-1, 0), "east": (0, 1), "south": (1, 0), "west": (0, -1)}
    for rover in problem.agents:
        transitions, rewards, use, allowed = dense(rover, problem.horizon)
        action, broken = rover.action_names.index, rover.n_states - 1
        state_of = {tuple(map(int, name.split()[1::2])): s for s, name in enumerate(rover.state_names[:-1])}
        assert 13 <= len(state_of) <= 25
        assert rover.initial_distribution[state_of[2, 2]] == 1
        assert allowed[:, broken].sum(axis=0).tolist() == [15] + [0] * 9
        assert allowed[..., action("work")].any()
        for (row, column), state in state_of.items():
            ahead = {name: state_of.get((row + down, column + right), state) for name, (down, right) in steps.items()}
            assert transitions[0, state, action("wait"), [state, broken]] == pytest.approx([0.95, 0.05])
            for direction, target in ahead.items():
                move, safe = action(direction), action(f"safe {direction}")
                assert (allowed[:, state, [move, safe]] == (target != state)).all()
                if target != state:
                    odds = [0.4 if other == direction else 0.1 for other in ahead]
                    expected = np.bincount([*ahead.values(), state, broken], [*odds, 0.1, 0.2])
                    assert transitions[0, state, move] == pytest.approx(expected)
                    assert transitions[0, state, safe, [target, broken]] == pytest.approx([0.95, 0.05])
                    assert (use[0, state, move].sum(), use[0, state, safe].sum()) == (0, 1)
            if (window := np.flatnonzero(allowed[:, state, action("work")])).size:
                assert np.diff(window).tolist() == [1, 1]
                assert np.array_equal(np.flatnonzero(rewards[:, state].sum(axis=1)), window)
                assert use[0, state, action("work")].sum() == 1


def test_tool_limits_are_whole_and_at_least_one():
    assert set(make_problem("maze", n_agents=1).limits) == {1}
    assert set(make_problem("maze", n_agents=60).limits) <= set(range(4, 15))


def test_advertising_earns_the_known_value_without_adverts():
    problem = make_problem("advertising")
    value, last = forward(problem.types[0], problem.horizon, 0)
    assert problem.n_agents * value == pytest.approx(3720.5045, abs=1e-4)
    assert last[-1] == pytest.approx(1, abs=1e-6)
    assert make_problem("advertising", n_agents=7).limits.tolist() == [28]
    assert make_problem("advertising", budget=0).limits.tolist() == [0]
