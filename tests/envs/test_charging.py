"""Charging, against nights that are played out from its description."""

import math

import numpy as np
import pytest

from mmdp_gym import InputError, Uncertain
from mmdp_gym.envs import DOMAINS, make_problem
from mmdp_gym.planners import ColumnGeneration, Unconstrained
from support import dense

HOURLY_PRICES = np.array([0.25, 0.35, 0.35, 0.35, 0.35, 0.25, 0.25, *[0.15] * 8, 0.25])
ONE_CAR = {
    "n_agents": 1,
    "chargers": 4,
    "arrival_hours": (18, 18),
    "arrival_spread": 0,
    "departure_hours": (7, 7),
    "needs": (8, 8),
    "need_spread": 0,
}


def charging_at_once(car, horizon):
    """The expected reward, and the chance of charging in each step."""
    transitions, rewards, _, allowed = dense(car, horizon)
    occupancy, value, charging = car.initial_distribution, 0.0, []
    for t in range(horizon):
        chosen = np.arange(car.n_states), allowed[t, :, 1].astype(int)
        value += occupancy @ rewards[t][chosen]
        charging.append(occupancy @ chosen[1])
        occupancy = occupancy @ transitions[t][chosen]
    assert occupancy[car.state_names.index("gone")] == pytest.approx(1)
    return value, np.array(charging)


@pytest.mark.parametrize("horizon", [1, 5, 32, 64])
def test_cars_arrive_charge_and_leave_like_simulated_ones(horizon):
    domain = DOMAINS["charging"](n_agents=4, horizon=horizon, needs=(20, 60), shortfall_price=2)
    rng, nights, hours = np.random.default_rng(0), 40_000, 16 / horizon
    prices = HOURLY_PRICES.repeat(horizon).reshape(horizon, -1).mean(axis=1)
    for car, model in zip(domain.cars, domain.build().agents, strict=True):
        arrival = ((car.usual_arrival + rng.uniform(-1.5, 1.5, (nights, 1))) // hours).clip(0, car.deadline - 1)
        needed = np.ceil(car.usual_need * rng.uniform(0.5, 1.5, (nights, 1)) / (car.power * hours))
        steps = np.arange(horizon)
        charges = (steps >= arrival) & (steps < arrival + needed) & (steps < car.deadline)
        costs = car.power * hours * (charges @ prices + 2 * (needed[:, 0] - charges.sum(axis=1)))
        value, charging = charging_at_once(model, horizon)
        assert -value == pytest.approx(costs.mean(), abs=4 * costs.std() / math.sqrt(nights) + 1e-9)
        assert charging == pytest.approx(charges.mean(axis=0), abs=4 * 0.5 / math.sqrt(nights))


def test_a_car_alone_charges_at_the_night_rate_or_pays_for_what_it_lacks():
    def best(**parameters):
        return Unconstrained().plan(make_problem("charging", **ONE_CAR | parameters)).expected_value

    assert best() == pytest.approx(-8 * 0.15)
    assert best(shortfall_price=0.1) == pytest.approx(-8 * 0.1)
    assert best(departure_hours=(0, 0)) == pytest.approx(-4 * 0.15 - 4 * 0.25)
    assert best(prices=0.5, needs=(60, 60)) == pytest.approx(-13 * 4 * 0.5 - 8)


def test_discharging_gives_power_back_and_earns_the_resale_price():
    problem = make_problem("charging", **ONE_CAR, prices=[0.1, 0.6, 0.2, 0.2], discharging=True, resale_share=0.5)
    (car,) = problem.agents
    assert car.consumption[car.state_names.index("needs 1")].tolist() == [[0, 0, 0], [4, 4, 0], [-4, -4, 0]]
    # It fills up by 20:00, sells all 8 kWh by midnight, and fills up again.
    assert Unconstrained().plan(problem).expected_value == pytest.approx(8 * (-0.1 + 0.3 - 0.2))
    shapes = make_problem("charging", n_agents=100, discharging=0.3).type_shapes
    assert np.count_nonzero(shapes[:, 1] == 3) == pytest.approx(30, abs=3 * math.sqrt(100 * 0.3 * 0.7))


def test_limits_are_the_ratings_less_the_load_of_the_homes():
    load = [[[1, 2], [0, -1]], [[3, 0], [1, 1]]]
    ratings = {"transformer_rating": 4, "feeder_rating": 5, "least_rating": 12}
    problem = make_problem("charging", n_agents=5, horizon=2, household_load=load, **ratings)
    assert problem.resources == (
        Uncertain("transformer", [[13, 22], [11, 15]]),
        Uncertain("feeder 0", [[12, 15], [6, 12]]),
        Uncertain("feeder 1", [[8, 14], [12, 10]]),
    )
    assert [car.consumption.any(axis=(0, 1)).tolist() for car in problem.agents[:2]] == [[1, 1, 0], [1, 0, 1]]
    for_all_feeders = make_problem("charging", n_agents=5, horizon=2, household_load=[[1, 2]], **ratings)
    assert for_all_feeders.limits.tolist() == [15, 10, 12, 9, 10, 8]


def test_a_domain_keeps_its_own_copy_of_the_load():
    load = np.ones((2, 32))
    first, second = (DOMAINS["charging"](household_load=load) for _ in range(2))
    load[1, 5] = 2
    assert first == second != DOMAINS["charging"](household_load=load)


@pytest.mark.parametrize("n_agents", [20, 200])
def test_by_default_waiting_is_safe_and_the_limits_cost_something(n_agents):
    problem = make_problem("charging", n_agents=n_agents)
    assert problem.constraints.lowest.min() > 0
    assert (problem.constraints.lowest < problem.constraints.highest).all()
    assert ColumnGeneration().plan(problem).expected_value < 1.05 * Unconstrained().plan(problem).expected_value


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"household_load": np.ones((3, 31))}, r"shape \(3, 31\); expected \(days, 32\)"),
        ({"horizon": 2, "household_load": [[1, 1], [1, math.nan]]}, "nan on day 1, step 1"),
        ({"prices": [0.1, math.inf]}, "prices is inf at index 1"),
        ({"chargers": [3.7, 0]}, "powers above 0"),
        ({"departure_hours": (6, 9)}, "high <= 8"),
    ],
)
def test_impossible_streets_are_refused(parameters, message):
    with pytest.raises(InputError, match=message):
        make_problem("charging", **parameters)


@pytest.mark.parametrize(("horizon", "minutes"), [(16, 60), (32, 30), (64, 15), (5, 192)])
def test_the_problem_knows_the_length_of_a_step(horizon, minutes):
    assert make_problem("charging", n_agents=1, horizon=horizon).step_length.total_seconds() == 60 * minutes
