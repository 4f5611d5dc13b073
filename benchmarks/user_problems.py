"""Problems shaped like those that users bring, with made-up numbers. Release 0.1 can build them too."""

import numpy as np

from mmdp_gym import AgentModel, Budget, Instantaneous, Problem

DAY = 96  # quarter-hours, from noon to noon
_LIMITS_FOR_200_CARS = {"transformer": 400, "feeder A": 230, "feeder B": 230}
_AWAY, _EMPTY = 0, 1
_WAIT, _CHARGE, _DISCHARGE = range(3)


def street(n_cars, discharging=0, *, days=1, seed=0):
    """Cars and households on two feeders behind one transformer. If every car waits, nothing overloads.

    The first `discharging` cars can give power back. Their use is shifted up by their power, and so are the limits.
    """
    rng = np.random.default_rng(seed)
    cars = [_car(rng, number % 2, number < discharging, days) for number in range(n_cars)]
    shift = sum(car.consumption[_AWAY, _WAIT] for car in cars)
    limits = (np.array(list(_LIMITS_FOR_200_CARS.values())) * n_cars / 200 + shift).round(1)
    households = [_households(feeder, n_cars / 200, days) for feeder in (0, 1)]
    return Problem(cars + households, days * DAY, list(map(Instantaneous, _LIMITS_FOR_200_CARS, limits)))


def _car(rng, feeder, discharges, days):
    """It arrives within an hour of its usual time, and pays for what it lacks when it leaves."""
    power = rng.choice([3.7, 7.4, 11])
    arrival, departure = int(np.clip(rng.normal(24, 6), 4, 44)), int(np.clip(rng.normal(78, 4), 66, 92))
    need = int(min(np.ceil(rng.uniform(8, 25) / (power / 4)), departure - arrival - 6))
    full, lines = _EMPTY + need, [0, 1 + feeder]
    shape = DAY, full + 1, 2 + discharges
    moves, rewards, allowed = np.zeros((*shape, full + 1)), np.zeros(shape), np.zeros(shape, bool)
    use = np.zeros((*shape[1:], len(_LIMITS_FOR_200_CARS)))
    cost = (0.25 + 0.1 * np.cos((np.arange(DAY) - 26) / DAY * 2 * np.pi))[:, None] * power / 4

    moves[:, :, _WAIT], allowed[:, :, _WAIT] = np.eye(full + 1), True
    for late, chance in enumerate(1 / np.arange(4, 0, -1), start=-2):
        moves[arrival + late, _AWAY, _WAIT, [_AWAY, _EMPTY]] = 1 - chance, chance
    rewards[departure, _EMPTY:, _WAIT] = -power / 4 * np.arange(need, -1, -1)

    below_full = np.arange(_EMPTY, full)
    moves[:, below_full, _CHARGE, below_full], moves[:, below_full, _CHARGE, below_full + 1] = 0.05, 0.95
    allowed[:departure, below_full, _CHARGE], rewards[:, :, _CHARGE], use[:, _CHARGE, lines] = True, -cost, power
    if discharges:
        moves[:, below_full + 1, _DISCHARGE, below_full] = 1
        allowed[:departure, below_full + 1, _DISCHARGE], rewards[:, :, _DISCHARGE] = True, 0.9 * cost
        use[:, _DISCHARGE, lines] = -power
        use[:, :, lines] += power
    if days > 1:
        moves[-1, :, _WAIT] = np.eye(full + 1)[_AWAY]
    return AgentModel(_daily(moves, days), _daily(rewards, days), use, allowed=_daily(allowed, days))


def _households(feeder, size, days):
    """A load that nobody controls: an evening peak, at one of three levels between which it drifts."""
    profile = (50 + 50 * np.exp(-(((np.arange(DAY) - 27) / 10) ** 2))).round(1)
    load = (size * np.outer(profile, [0.8, 1, 1.25]).round(1)).round(1)
    use = load[:, :, None, None] * np.isin(range(len(_LIMITS_FOR_200_CARS)), [0, 1 + feeder])
    drift = np.array([[0.9, 0.1, 0], [0.05, 0.9, 0.05], [0, 0.1, 0.9]])[:, None]
    return AgentModel(drift, np.zeros((3, 1)), _daily(use, days), [0.25, 0.5, 0.25])


def _daily(table, days):
    return np.concatenate([table] * days)


def patients(count, seed=0):
    """`(count, 2, 2, 2)` transitions between lapsed and engaged, without and with a call; and each first state."""
    rng, draws, starts = np.random.default_rng(seed), np.empty((count, 3)), np.empty(count, int)
    for patient in range(count):  # one by one, so that a smaller clinic is a part of a larger one
        draws[patient], starts[patient] = rng.random(3), rng.integers(2)
    low, high = np.array([0.02, 0.6, 0]), np.array([0.3, 0.95, 0.4])
    returns, stays, lift = (low + (high - low) * draws).T
    engaged = np.stack([returns, returns + lift, stays, np.minimum(stays + lift / 4, 0.99)], axis=-1).reshape(-1, 2, 2)
    return np.stack([1 - engaged, engaged], axis=-1), starts


def clinic(moves, starts, horizon=40):
    """A restless bandit of `patients`: each step engaged earns 1, and one in twenty can be called in a step."""
    rewards, calls = [[0, 0], [1, 1]], [[0, 1], [0, 1]]
    if hasattr(AgentModel, "from_stacked"):
        agents = AgentModel.from_stacked(moves, rewards, calls, starts)
    else:
        agents = [AgentModel(own, rewards, calls, start) for own, start in zip(moves, starts, strict=True)]
    return Problem(agents, horizon, [Instantaneous("calls", len(starts) // 20)])


def stores(count, horizon=26, seed=0):
    """Stores order 0, 2 or 5 pallets against random demand. They share a truck, by weight, and a season's money."""
    rng, stock, orders, agents = np.random.default_rng(seed), np.arange(9)[:, None], np.array([0, 2, 5]), []
    for _ in range(count):
        weight, margin, moves = rng.uniform(0.5, 1.5), rng.uniform(2, 6), np.zeros((9, 3, 9))
        shelf, rewards = np.minimum(stock + orders, 8), -0.1 * stock - 1.0 * (orders > 0)
        for demand, chance in enumerate(rng.dirichlet([4, 6, 4, 2])):
            moves += chance * np.eye(9)[np.maximum(shelf - demand, 0)]
            rewards += chance * margin * np.minimum(shelf, demand)
        agents.append(AgentModel(moves, rewards, np.tile(np.outer(orders, [weight, 1]), (9, 1, 1)), 3))
    return Problem(agents, horizon, [Instantaneous("truck", 1.1 * count), Budget("money", 0.85 * horizon * count)])


def servers(count, horizon=48, seed=0):
    """Queues of up to 25 kinds, served at one of three speeds. Even the slowest takes power, and load peaks at noon."""
    rng, queue, kinds = np.random.default_rng(seed), np.arange(12), []
    for _ in range(min(count, 25)):
        arrivals = rng.uniform(0.3, 0.6) * (1 - 0.5 * np.cos(np.arange(horizon) / horizon * 2 * np.pi))
        moves = np.zeros((horizon, 12, 3, 12))
        for speed, served in enumerate([0.2, 0.55, 0.9]):
            up, down = arrivals[:, None] * (1 - served), (1 - arrivals[:, None]) * served
            for change, chance in (1, up), (-1, down), (0, 1 - up - down):
                moves[:, queue, speed, np.clip(queue + change, 0, 11)] += chance
        power = rng.integers(2, 6) * np.array([1, 3, 7])
        kinds.append(AgentModel(moves, -rng.uniform(1, 3) * queue[:, None] - 0.02 * power, np.tile(power, (12, 1))))
    return Problem([kinds[index % len(kinds)] for index in range(count)], horizon, [Instantaneous("power", 10 * count)])


def tanks(count, horizon=36, seed=0):
    """Filling stations take half a tanker or a whole one, of one of three sizes. The depot's pumps are the limit."""
    rng, level, agents = np.random.default_rng(seed), np.arange(17)[:, None], []
    lots = np.array([0, 6, 12])
    for _ in range(count):
        margin, moves = rng.uniform(2, 5), np.zeros((17, 3, 17))
        filled = np.minimum(level + lots, 16)
        rewards = -0.05 * level - 0.8 * lots - 3.0 * (lots > 0)
        for sold, chance in enumerate(rng.dirichlet([2, 5, 6, 4, 2])):
            moves += chance * np.eye(17)[np.maximum(filled - sold, 0)]
            rewards += chance * margin * np.minimum(filled, sold)
        litres = np.tile(lots * rng.choice([310, 470, 830]), (17, 1))
        agents.append(AgentModel(moves, rewards, litres, int(rng.integers(3, 12))))
    return Problem(agents, horizon, [Instantaneous("pumps", 800 * count)])


def mills(count, horizon=24, seed=0):
    """Mills call for a whole trainload of grain, which takes wagons and, as it weighs, the one weighbridge."""
    rng, silo, agents = np.random.default_rng(seed), np.arange(25)[:, None], []
    for _ in range(count):
        load, price, moves = rng.integers(10, 19), rng.uniform(1, 3), np.zeros((25, 2, 25))
        stocked = np.minimum(silo + np.array([0, load]), 24)
        rewards = -0.02 * silo - np.array([0, 2.0])
        for milled, chance in zip([1, 2, 4], rng.dirichlet([3, 5, 3]), strict=True):
            moves += chance * np.eye(25)[np.maximum(stocked - milled, 0)]
            rewards += chance * price * np.minimum(stocked, milled)
        use = np.tile([[0, 0], [load, round(load * rng.uniform(20, 30), 1)]], (25, 1, 1))
        agents.append(AgentModel(moves, rewards, use, int(rng.integers(0, 15))))
    return Problem(agents, horizon, [Instantaneous("wagons", 1.7 * count), Instantaneous("weighbridge", 42 * count)])


def upkeep(count):
    """Machines wear from new to broken, and share a budget of 3 each. A repair costs 1, and a replacement 2."""
    agents, now = [], np.eye(4)
    for wear in np.linspace(0.25, 0.4, count):
        outcomes = (1 - wear) * now + wear * now[[1, 2, 3, 3]], 0.2 * now + 0.8 * now[[0, 0, 1, 2]], now[[0] * 4]
        agents.append(AgentModel(np.stack(outcomes, axis=1), np.outer([1, 0.8, 0.4, 0], [1, 1, 1]), [[0, 1, 2]] * 4))
    return Problem(agents, 12, [Budget("money", 3 * count)])
