"""Column generation (Yost and Washburn 2000), with the pruning of de Nijs et al. (2017).

The master LP mixes deterministic policies, and its duals price the resources. Each agent's best response to those
prices is a candidate column, and all responses together give an upper bound:

    lower = the best master solution within the limits
    upper = min over the prices seen of  prices . limits + sum_i max_policy (return_i - prices . use_i)

It stops when `upper - lower <= gap * max(|upper|, |lower|)`, or when no column can improve the master.
"""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from mmdp_gym.arrays import Floats
from mmdp_gym.checks import number, whole_number
from mmdp_gym.errors import NoPlanError
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.expectation.columns import Blend
from mmdp_gym.planners.expectation.master import Master
from mmdp_gym.planners.expectation.solver import ExpectationPlanner, ExpectationSolver, Solution
from mmdp_gym.planners.expectation.warm_prices import warm_rounds
from mmdp_gym.runtime.clock import Clock
from mmdp_gym.runtime.status import Iteration, Status

# With this few constraints, plain column generation needs only a handful of iterations.
_FEW_CONSTRAINTS = 4
# Past this relative change in the limits, the last prices are no longer a good centre.
_FAR = 0.03
_LAST_SOLVE_SECONDS = 1.0


@dataclass(frozen=True)
class ColumnGeneration(ExpectationPlanner):
    """The most value with expected use within the limits, as a mixture of deterministic policies for each agent.

    Args:
        gap: the relative distance between the bounds at which to stop.
        prune_after: drop columns that have gone unused for this many iterations (the paper's delta). None keeps all.
    """

    name = "cg"
    description = "Limits hold in expectation; the same optimum, much faster"
    _: KW_ONLY
    gap: float = 1e-7
    prune_after: int | None = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        number("gap", self.gap, 0, 1)
        if self.prune_after is not None:
            whole_number("prune_after", self.prune_after, least=0)

    def _solver(self, problem: Problem) -> ExpectationSolver:
        return _ColumnSolver(problem, self)


class _ColumnSolver(ExpectationSolver):
    def __init__(self, problem: Problem, settings: ColumnGeneration) -> None:
        super().__init__(problem)
        self._settings = settings
        self._master = Master(self.source)
        self._centre = self.source.round_at(np.zeros(len(problem.limits)), problem.limits)
        self._last_limits: Floats | None = None

    def solve(self, limits: Floats, clock: Clock, gap: float = 0.0) -> Solution:
        master, gap, history = self._master, max(gap, self._settings.gap), list[Iteration]()
        limits = self.source.pricer.finite(limits)
        best = self.feasibility.within(limits, clock)
        limits = np.maximum(limits, best.use)  # they differ by rounding at most
        if (self._centre.origin.closed != (limits == 0)).any():
            self._centre, self._last_limits = self.source.round_at(self._centre.origin.prices, limits), None
        master.set_limits(limits)
        master.add(best.columns.join(self._centre.columns))
        width = self._warm_up(limits, gap, clock)

        while not clock.stop:
            prices, upper = self._centre.origin.prices, self._centre.bound(limits)
            master.expect(upper)
            master.set_box(np.maximum(prices - width, 0), prices + width)
            if not (vertex := master.solve(clock)):
                break
            if not vertex.bought.any() and self._is_better(vertex.blend, best, limits):
                best = vertex.blend
                if self._settings.prune_after is not None:  # safe only after a strict rise: the paper's Theorem 2
                    master.prune(self._settings.prune_after)
            clock.record(history, best.value, upper)
            if upper - best.value <= max(gap * abs(upper), gap * abs(best.value), self.source.pricer.negligible):
                return self._solution(best, Status.OPTIMAL, limits, history).checked(self.source.pricer, gap)

            latest = self.source.round_at(vertex.prices, limits)
            fall = upper - latest.bound(limits)
            if fall > 0:
                self._centre = latest
            if not master.add(latest.columns, vertex):
                if np.isinf(width).all():
                    return self._solution(best, Status.OPTIMAL, limits, history).checked(self.source.pricer, gap)
                width = self._widened(width, 10)
            elif (
                fall > (upper - vertex.objective) / 2 or latest.bound(limits) - vertex.objective < gap * abs(upper) / 3
            ):
                width = self._widened(width, 2)

        if not clock.stop:
            raise NoPlanError("HiGHS failed on the master LP; rewards or use may span too many orders of magnitude")
        master.set_box(np.zeros(len(limits)), np.full(len(limits), np.inf))
        if (vertex := master.solve(Clock(_LAST_SOLVE_SECONDS))) and self._is_better(vertex.blend, best, limits):
            best = vertex.blend
        clock.record(history, best.value, self._centre.bound(limits))
        return self._solution(best, clock.stop, limits, history)

    def _is_better(self, blend: Blend, best: Blend, limits: Floats) -> bool:
        return blend.value > best.value and self.source.pricer.is_within(blend.use, limits)

    def _warm_up(self, limits: Floats, gap: float, clock: Clock) -> Floats:
        """Bring the centre close to the optimal prices, and return the half-width of a box around it."""
        last, self._last_limits = self._last_limits, limits
        scale = self.source.pricer.price_scale
        if len(limits) <= _FEW_CONSTRAINTS:
            return np.inf * scale
        prices = self._centre.origin.prices
        change = (
            np.inf if last is None else prices @ np.abs(limits - last) / (prices @ np.maximum(limits, last) + 1e-300)
        )
        if change > _FAR and not clock.stop:
            rounds = warm_rounds(self.source, limits, self._centre, gap, clock)
            self._centre = rounds[0]
            for priced in rounds:
                self._master.add(priced.columns)
            change = max(10 * gap, min(0.02, 10 / len(limits) ** 2))
        prices = self._centre.origin.prices / scale
        return max(change, 1e-4) * np.maximum(prices, max(prices.mean(), 1e-4)) * scale

    def _widened(self, width: Floats, factor: float) -> Floats:
        """A box that has grown far past the prices no longer helps, and its costs would only upset the solver."""
        too_wide = (width > 1e4 * (self._centre.origin.prices + self.source.pricer.price_scale)).any()
        return width * (np.inf if too_wide else factor)

    def _solution(self, best: Blend, status: Status, limits: Floats, history: list[Iteration]) -> Solution:
        bound = max(self._centre.bound(limits), best.value)
        return Solution(self.source.policies(best), status, bound, self._centre, history)
