"""The loop of column generation (Yost and Washburn 2000), with the pruning of de Nijs et al. (2017).

The master LP mixes deterministic policies, and its duals price the resources. Each agent's best response to those
prices is a candidate column, and all responses together give an upper bound:

    lower = the best master solution within the limits
    upper = min over the prices seen of  prices . limits + sum_i max_policy (return_i - prices . use_i)

It stops when `upper - lower <= gap * max(|upper|, |lower|)`, or when no column can improve the master. Columns are
pruned only after the lower bound has risen or the gap has narrowed, so that it cannot cycle (the paper's Theorem 2).
With very many constraints they are also pruned once at the start.

Three things steer the prices: a warm-up (`warm_prices`), a box around the best so far (`price_box`) and, once the gap
closes slowly, proximal steps between the solves (`proximal_steps`).
"""

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.planners.expectation.columns import ColumnSource, ConvexCombination, PricingResult
from mmdp_gym.planners.expectation.feasibility import Feasibility
from mmdp_gym.planners.expectation.master import Master, Vertex
from mmdp_gym.planners.expectation.price_box import PriceBox
from mmdp_gym.planners.expectation.proximal_steps import ProximalSteps
from mmdp_gym.planners.expectation.solver import ExpectationSolver, Solution
from mmdp_gym.planners.expectation.warm_prices import warm_pricings
from mmdp_gym.runtime.clock import Clock
from mmdp_gym.runtime.status import CLOSED_GAP, Iteration, Status

DEFAULT_GAP = 1e-7
DEFAULT_PRUNE_AFTER = 3

# With this few constraints, plain column generation needs only a handful of iterations.
_FEW_CONSTRAINTS = 4
# With this many, a solve of the master costs as much as dozens of proximal steps.
_MANY_CONSTRAINTS = 400
# Past this relative change in the limits, the last prices are no longer a good centre. With many types in a block
# that comes sooner, since the master is then slow to move them. But stale prices cost only about the change squared.
_FAR = 0.03
# After a warm-up, prices may move by this part.
_FIRST_BOX = 0.02
# The master may fall short by this part of its distance from the bound: the next columns will move it anyway.
_SHORTFALL = 0.3
# The box widens by these factors: after a good step, and when no column can improve the master within it.
_IF_PROMISING = 2
_IF_EXHAUSTED = 10
# (iterations, share): the search is brisk while so many cut the gap to this share, and has stalled if so many do not.
_BRISK = (8, 0.5)
_STALL = (100, 0.9)
# Proximal steps before the first solve and between two, and the part of the way to the master's prices that is tried.
_MAX_FIRST_STEPS = 40
_STEPS_PER_SOLVE = 6
_PART_WAY = 0.1
_LAST_SOLVE_SECONDS = 1.0
_SPAN = "rewards or use may span too many orders of magnitude"


class ColumnSolver(ExpectationSolver):
    """Keeps its columns, its basis and its prices from one solve to the next."""

    def __init__(
        self,
        source: ColumnSource,
        feasibility: Feasibility | None = None,
        gap: float = DEFAULT_GAP,
        prune_after: int | None = DEFAULT_PRUNE_AFTER,
    ) -> None:
        super().__init__(source, feasibility)
        self._least_gap = gap
        self._prune_after = prune_after
        self._pricer = source.pricer
        self._master = Master(source)
        self._box = PriceBox(source.free)
        self._limits: Floats = self.problem.limits
        self._is_warm = False
        self._proximal_steps: ProximalSteps | None = None

    def improve(self, start: ConvexCombination, limits: Floats, clock: Clock, gap: float) -> Solution:
        """See `ExpectationSolver`."""
        self._best = start
        self._gap = max(gap, self._least_gap)
        history: list[Iteration] = []
        self._begin(limits, clock)
        note = self._iterate(clock, history)
        if not self._reached(self._gap):
            self._salvage()
            clock.record(history, self._best.value, self._upper)
        if self._reached(self._gap) or self._reached(CLOSED_GAP):
            status = Status.OPTIMAL if self._reached(CLOSED_GAP) else Status.CONVERGED
            note = ""
        else:
            status = Status.CONVERGED if note else clock.stop or Status.TIME_LIMIT
        self.feasibility.remember(self._best)
        bound = max(self._upper, self._best.value)
        return Solution(self.source.policies(self._best), status, bound, self._box.centre, history, note)

    def _begin(self, limits: Floats, clock: Clock) -> None:
        """Take new limits, and put the box around prices that suit them."""
        box = self._box
        closure = self.source.closure_at(limits)
        change = self._change_to(limits)
        if (box.centre.origin.closed != closure.closed).any():
            box.centre = self.source.price_in(closure, box.centre.origin.prices)
            change = np.inf
        self._limits = limits
        self._closure = closure
        self._is_warm = True
        self._rescale()
        self._shortfall = 0.0
        self._proximal_steps = None
        self._master.set_limits(limits, closure)
        self._master.add(self._best.columns.join(box.centre.columns))
        if len(limits) <= _FEW_CONSTRAINTS:
            box.make_wide(self._pricer.price_scale)
            return
        if change > np.clip(np.sqrt(self._gap), _FAR / self.source.types_per_block, _FAR) and not clock.stop:
            pricings = warm_pricings(self.source, limits, box.centre, clock)
            box.centre = pricings[0]
            self._master.add(box.centre.columns.join(*(priced.columns for priced in pricings[1:])))
            box.narrow_to(max(10 * self._gap, _FIRST_BOX), self._pricer.price_scale)
            if len(limits) >= _MANY_CONSTRAINTS:
                self._spare_the_master(clock)
        else:
            box.narrow_to(change, self._pricer.price_scale)

    def _spare_the_master(self, clock: Clock) -> None:
        """Get near the optimum by proximal steps, and leave the master only the columns that matter there."""
        self._master.expect(self._upper)
        self._shortfall = np.inf
        proximal_steps = self._take_proximal_steps(_MAX_FIRST_STEPS, clock)
        if self._prune_after is not None:
            proximal_steps.drop_unused(self._box.centre)
            self._master.add(self._best.columns.join(self._box.centre.columns))

    def _change_to(self, limits: Floats) -> float:
        """What the limits move by, as a part of the room that they leave, both at the last prices."""
        prices = self._box.centre.origin.prices
        room = prices @ np.abs(np.maximum(limits, self._limits) - self.source.thrifty.use)
        return float(prices @ np.abs(limits - self._limits) / room) if self._is_warm and room else np.inf

    def _iterate(self, clock: Clock, history: list[Iteration]) -> str:
        """Until the gap or the clock stops it. Returns a note if anything else does."""
        while not clock.stop:
            if not (vertex := self._solve_master(clock)):
                return "" if clock.stop else f"HiGHS failed on the master LP, which leaves a gap; {_SPAN}"
            has_risen = not vertex.buys and self._keep(vertex.combination)
            clock.record(history, self._best.value, self._upper)
            if self._prune_after is not None and (
                has_risen or (self._proximal_steps and _has_narrowed(history, 1, 1.0))
            ):
                self._master.prune(self._prune_after)
            if self._rescale():
                continue
            if self._reached(self._gap):
                break
            if not _has_narrowed(history, *_STALL):
                return f"the gap hardly narrowed in {_STALL[0]} iterations"
            if not self._price(vertex):
                return f"HiGHS's rounding keeps the gap from closing; {_SPAN}"
            if len(self._limits) >= _MANY_CONSTRAINTS and not self._proximal_steps:
                self._spare_the_master(clock)
            elif self._proximal_steps or not _has_narrowed(history, *_BRISK):
                self._move_towards(vertex)
                self._take_proximal_steps(_STEPS_PER_SOLVE, clock)
        return ""

    def _solve_master(self, clock: Clock) -> Vertex | None:
        self._master.expect(self._upper)
        return self._master.solve(*self._box.sides, clock, self._shortfall)

    def _price(self, vertex: Vertex) -> bool:
        """Add the responses to the vertex's prices, and move the box. Returns whether anything changed."""
        box = self._box
        upper = self._upper
        latest = self._try(vertex.prices)
        bound = latest.bound(self._limits)
        was_exact = not self._shortfall
        if not self._master.add(latest.columns, vertex):
            self._shortfall = 0.0
            if not was_exact:
                return True
            was_open = box.is_open
            box.widen(_IF_EXHAUSTED, self._pricer.price_scale)
            return not was_open or bound < upper
        self._shortfall = _SHORTFALL * max(self._upper - vertex.objective, 0.0)
        gap_within_box = bound - vertex.objective
        enough = _SHORTFALL * self._gap * abs(upper)
        fell_as_predicted = upper - bound > (upper - vertex.objective) / 2
        if gap_within_box < enough / _IF_EXHAUSTED and not self._proximal_steps:
            box.widen(_IF_EXHAUSTED, self._pricer.price_scale)
        elif gap_within_box < enough or (fell_as_predicted and not self._proximal_steps):
            box.widen(_IF_PROMISING, self._pricer.price_scale)
        return True

    def _move_towards(self, vertex: Vertex) -> None:
        """Try prices a little way from the centre to the vertex. Pruning may have taken the centre's own columns."""
        centre = self._box.centre
        nearby = self._try(centre.origin.prices + _PART_WAY * (vertex.prices - centre.origin.prices))
        self._master.add(centre.columns.join(nearby.columns))

    def _take_proximal_steps(self, most_steps: int, clock: Clock) -> ProximalSteps:
        """Lower the bound by proximal steps. They steer the prices from now on, so the box need not."""
        if not self._proximal_steps:
            self._proximal_steps = ProximalSteps(self.source, self._master, self._limits, self._box.centre)
            self._box.make_at_least_wide(self._pricer.price_scale)
        for _ in range(most_steps):
            if clock.stop or self._reached(self._gap):
                break
            self._box.centre = self._proximal_steps.step_from(self._box.centre)
            if self._proximal_steps.is_spent(_SHORTFALL * self._gap * abs(self._upper)):
                break
        self._shortfall = min(self._shortfall, _SHORTFALL * self._proximal_steps.predicted_decrease)
        return self._proximal_steps

    def _try(self, prices: Floats) -> PricingResult:
        """The responses to some prices, which become the box's centre if their bound is the lowest."""
        latest = self.source.price_in(self._closure, prices)
        if latest.bound(self._limits) < self._upper:
            self._box.centre = latest
        return latest

    def _rescale(self) -> bool:
        """Let no reward that the limits rule out set the tolerances. Returns whether they changed."""
        box = self._box
        before = self._pricer.value_scale
        if not self._pricer.rescale(max(abs(self._upper), min(self._best.size, box.centre.combination.size))):
            return False
        if self._pricer.value_scale < before:
            box.open_up()
        return True

    def _salvage(self) -> None:
        """Make the most of the columns at hand, also if HiGHS cannot."""
        self._box.make_wide(self._pricer.price_scale)
        self._shortfall = 0.0
        if vertex := self._solve_master(Clock(_LAST_SOLVE_SECONDS)):
            self._keep(vertex.combination)
            self._keep(self._best.towards(vertex.combination, self._limits))
        self._keep(self._best.towards(self._box.centre.combination, self._limits))

    def _keep(self, combination: ConvexCombination) -> bool:
        """Keep a plan if it is the best so far, and within the limits."""
        if is_better := combination.value > self._best.value and self._pricer.is_within(combination.use, self._limits):
            self._best = combination
        return is_better

    def _reached(self, gap: float) -> bool:
        return self._is_within_gap(self._best.value, self._upper, gap)

    @property
    def _upper(self) -> float:
        return self._box.centre.bound(self._limits)


def _has_narrowed(history: list[Iteration], iterations: int, share: float) -> bool:
    """Whether the last iterations took the gap below this share of what it was. True while there are too few."""
    if len(history) <= iterations:
        return True
    before = history[-1 - iterations]
    now = history[-1]
    return now.bound - now.value < share * (before.bound - before.value)
