"""The search of LDD+GAPS: prices on the limits, requests at those prices, and allocations made from the requests.

It runs in stages. Each takes subgradient steps until they stop helping, then tries the prices at which the requests
so far mix best, and ends with a closer look at the best prices and the best allocation. The next stage halves the
step and raises the effort.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mmdp_gym.arrays import Floats, Ints
from mmdp_gym.planners.preallocation.greedy import anneal, auction, serve_in_turn
from mmdp_gym.planners.preallocation.incumbent import Incumbent
from mmdp_gym.planners.preallocation.request_pool import RequestPool
from mmdp_gym.runtime.clock import Clock

_STAGES = 9
# An iteration or a stage helps if it gains this part of the gap. So many in a row may fail to.
_PROGRESS = 0.01
_IDLE_ITERATIONS = 3
_IDLE_STAGES = 2
# Where the bound is loose, a stage also helps if it gains this part of the value.
_GAIN = 1e-4
# A stage takes up to three times as long as the last. After the cheap ones, an impatient search ends unless the value
# clearly gains, the gap is no longer wide, or a stage cuts it to this part.
_CHEAP_STAGES = 2
_CLEAR_GAIN = 2e-3
_WIDE_GAP = 0.05
_STILL_WIDE = 0.75
# A subgradient with a shorter squared length is rounding error.
_FLAT = 1e-12
# The branch and bound of an ordinary iteration reads about so many table entries, over all types.
_ITERATION_WORK = 5e6
_MIN_NODES = 16
_MUTATION = 0.15
_AUCTIONS = 3
# Annealing starts at this part of the gap per amount granted.
_HEAT = 0.2
_MOVES_PER_GRANT = 64
_MAX_FIRST_MOVES = 128_000


class _Demand(NamedTuple):
    """Each type's request at some prices, and its value."""

    prices: Floats
    requests: Floats
    values: Floats
    dual: float
    """What the bound at these prices would be if the requests were known to be the best."""


class PriceSearch:
    """Improves an incumbent's allocation and bound, one `step` at a time, until `done`."""

    def __init__(self, incumbent: Incumbent, gap: float, clock: Clock, *, patient: bool = True) -> None:
        """Unless `patient`, it does not go on for the sake of a bound that is far off and hardly comes nearer."""
        self._patient = patient
        self._incumbent = incumbent
        self._model = incumbent.model
        self._gap = gap
        self._clock = clock
        self._counts = self._model.problem.type_counts
        self._types = np.arange(len(self._model.top))
        self._least = incumbent.allocation
        self._pool = RequestPool(incumbent)
        self._nodes = max(_MIN_NODES, int(_ITERATION_WORK / self._model.work.sum()))
        self._rng = np.random.default_rng(0)
        self._moves = _MOVES_PER_GRANT * incumbent.allocation.size
        free = self._model.appraise(self._types, self._model.top)
        incumbent.lower_bound_to(float(self._counts @ free.values))
        self._best = self._latest = _Demand(
            np.zeros(len(self._model.supply)), free.grants, free.values, incumbent.bound
        )
        self._pool.add(free.grants, free.values)
        self._gaps(*self._in_order(self._latest))
        incumbent.log(clock)
        self.stage = 0
        self._steps = self._stages()
        self._steps_taken = 0
        self._stalled = False

    @property
    def done(self) -> bool:
        """Whether the gap is reached, or no step is left that could help."""
        return self._stalled or self._incumbent.within(self._gap)

    def step(self, clock: Clock | None = None) -> None:
        """Take the next step, which ends early if the clock stops. A new `clock` replaces the search's own."""
        self._clock = clock or self._clock
        self._stalled = next(self._steps, True)
        self._steps_taken += 1
        self._incumbent.log(self._clock)

    def finish(self) -> None:
        """Step until done, or until the clock stops."""
        while not self.done and not self._clock.stop:
            self.step()

    def _stages(self) -> Iterator[bool]:
        incumbent = self._incumbent
        idle = 0
        self._serve(self._latest)
        yield False
        for stage in range(_STAGES):
            self.stage = stage
            distance = incumbent.distance
            value = incumbent.value
            yield from self._while_it_helps(self._follow_subgradient, 0.5**stage)
            if stage == 0 and self._moves <= _MAX_FIRST_MOVES:  # a small team gains sooner from this than from a mix
                self.anneal(self._clock)
                yield False
            yield from self._while_it_helps(self._follow_mix, 0.5)
            self._best = self._latest = self._demand(self._best.prices, self._nodes * 3 ** (stage + 1))
            yield False
            self.anneal(self._clock)
            helped = incumbent.distance < (1 - _PROGRESS) * distance or incumbent.value > value + _GAIN * abs(value)
            if (idle := 0 if helped else idle + 1) == _IDLE_STAGES or self._is_futile(distance, value):
                return
            yield False

    def anneal(self, clock: Clock) -> None:
        """Let the agents exchange grants, for as long as suits the stage."""
        incumbent = self._incumbent
        model = self._model
        moves = min(self._moves, _MAX_FIRST_MOVES) * 2**self.stage
        granted = np.count_nonzero(incumbent.allocation > model.floor[model.types])
        anneal(incumbent, moves, _HEAT * incumbent.distance / max(1, int(granted)), self._rng, clock)

    def _is_futile(self, distance: float, value: float) -> bool:
        """From those before a stage, whether an impatient search should end after it."""
        incumbent = self._incumbent
        stays_wide = incumbent.distance > max(_WIDE_GAP * incumbent.size, _STILL_WIDE * distance)
        has_gained = incumbent.value > value + _CLEAR_GAIN * abs(value)
        return not self._patient and self.stage >= _CHEAP_STAGES and stays_wide and not has_gained

    def _while_it_helps(self, iterate: Callable[[float], None], step: float) -> Iterator[bool]:
        incumbent = self._incumbent
        idle = 0
        while idle < _IDLE_ITERATIONS:
            value = incumbent.value
            iterate(step)
            progress = max(self._best.dual - self._latest.dual, incumbent.value - value)
            idle = 0 if progress > _PROGRESS * incumbent.distance else idle + 1
            self._best = min(self._best, self._latest, key=lambda demand: demand.dual)
            yield False

    def _follow_subgradient(self, step: float) -> None:
        model = self._model
        incumbent = self._incumbent
        prices, requests, _, dual = self._latest
        excess = (model.load(requests, self._counts) - model.supply) / model.unit
        excess[(prices == 0) & (excess < 0)] = 0
        if (norm := excess @ excess) > _FLAT:
            # Requests that were cut short can put `dual` as low as the value, which would stop the prices for good.
            distance = max(dual - incumbent.value, 0.1 * incumbent.distance)
            prices = np.maximum(prices + step * distance / norm * excess / model.unit, 0)
        self._latest = self._demand(prices, self._nodes)
        # A mix usually gives the better allocation, and the requests themselves give more variety.
        if self._steps_taken % 2 and (mix := self._pool.mix(self._clock)):
            self._allocate(*mix)
        else:
            self._serve(self._latest)

    def _follow_mix(self, step: float) -> None:
        if mix := self._pool.mix(self._clock):
            self._allocate(*mix)
            self._latest = self._demand(self._best.prices + step * (mix.prices - self._best.prices), self._nodes)

    def _demand(self, prices: Floats, nodes: int) -> _Demand:
        """Solve every type's subproblem, which also gives a bound."""
        model = self._model
        requests, profits = self._good_requests(prices)
        bounds = np.full(len(profits), math.inf)
        for g in range(len(profits)):
            if self._clock.stop:
                break
            model.tighten(g)
            bounds[g] = model.request(g, prices, model.top[g], requests[g], profits[g], nodes)[1]
        income = prices @ model.supply
        self._incumbent.lower_bound_to(float(self._counts @ bounds + income))
        requests, values, *_ = model.appraise(self._types, requests)
        profits = values - model.problem.per_constraint(requests) @ prices
        self._pool.add(requests, values)
        return _Demand(prices, requests, values, float(self._counts @ profits + income))

    def _good_requests(self, prices: Floats) -> tuple[Floats, Floats]:
        """For branch and bound to beat: each type's favourite, or a local optimum near it. Also returns the profits."""
        model = self._model
        types = self._types
        favourites = self._pool.favourites(prices)
        opposites = model.floor + (model.top - favourites)
        mutants = np.where(self._rng.random(favourites.shape) < _MUTATION, opposites, favourites)
        trials = np.concatenate([favourites, mutants])
        for _ in range(2):
            trials = auction(model, np.tile(types, 2), trials, np.full(len(prices), np.inf), prices, self._clock)
        requests, values, *_ = model.appraise(np.tile(types, 3), np.concatenate([favourites, trials]))
        profits = (values - model.problem.per_constraint(requests) @ prices).reshape(3, -1)
        return requests[profits.argmax(axis=0) * len(types) + types], profits.max(axis=0)

    def _serve(self, demand: _Demand) -> None:
        self._allocate(*self._in_order(demand), demand.prices)

    def _in_order(self, demand: _Demand) -> tuple[Floats, Ints]:
        """Each agent's request, and the agents from the highest value down."""
        types = self._model.types
        return demand.requests[types], np.argsort(-demand.values[types], kind="stable")

    def _gaps(self, requests: Floats, order: Ints) -> Floats:
        """Serve the requests on top of the floors or, if an agent then gets stuck, of the first allocation."""
        model = self._model
        for reserved in (model.floor[model.types], self._least):
            served = serve_in_turn(model, requests, order, reserved)
            if self._incumbent.offer(served) > -math.inf:
                break
        return served

    def _allocate(self, requests: Floats, order: Ints, prices: Floats) -> None:
        """Make allocations of the agents' requests: by GAPS, and by auctions that start from either."""
        model = self._model
        incumbent = self._incumbent
        served = self._gaps(requests, order)
        # What is left of a step's limit is lost, but what is left of a budget may earn its price later.
        reserve = prices.copy()
        reserve[model.constraint_of[:, ~model.problem.constraints.cumulative]] = 0
        for allocation in (requests, served):
            value = -math.inf
            for _ in range(_AUCTIONS):
                if self._clock.stop or incumbent.within(self._gap):
                    return
                allocation = auction(model, model.types, allocation, model.capacity, reserve, self._clock)
                before, value = value, incumbent.offer(allocation)
                if value <= before:
                    break
