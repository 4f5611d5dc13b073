"""The constrained MDP linear program (Altman 1999): all agents' occupancies, tied by rows for the limits.

Equal agents share one occupancy. An agent takes action `a` with probability x[t, s, a] / sum_a x[t, s, a].
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmdp_gym.arrays import Floats, offsets
from mmdp_gym.errors import NotApplicableError
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.expectation.column_solver import ColumnSolver
from mmdp_gym.planners.expectation.columns import Closure, ColumnSource, ConvexCombination, PricingResult
from mmdp_gym.planners.expectation.solver import ExpectationPlanner, ExpectationSolver, Solution
from mmdp_gym.planners.lp import highs
from mmdp_gym.planners.lp.flow import Flow, flow_of
from mmdp_gym.plans.policies import Policies
from mmdp_gym.runtime.clock import Clock
from mmdp_gym.runtime.status import CLOSED_GAP, Iteration, Status

# About 8 GB.
_MAX_VARIABLES = 10_000_000
# So many token prices are a cost that HiGHS can see, and of two equally rewarding actions it takes the thriftier one.
_TIE_BREAK = 1000
# A state with less flow than this has only rounding error.
_NO_FLOW = 1e-14


@dataclass(frozen=True)
class CMDP(ExpectationPlanner):
    """The most value with expected use within the limits, as one randomised policy for each agent.

    It earns what ColumnGeneration earns, and takes far longer on large problems. Where HiGHS cannot solve its program
    accurately, it returns ColumnGeneration's plan with a note. Of an uncertain limit, the mean counts.

    Args:
        time_limit: in seconds. The solver has no plan before it ends, so a stopped run returns a poor one.
    """

    name = "cmdp"
    description = "Limits hold in expectation; one linear program"

    def solver_for(self, problem: Problem) -> ExpectationSolver:
        if (variables := problem.horizon * int(problem.type_shapes.prod(axis=1).sum())) > _MAX_VARIABLES:
            raise NotApplicableError(
                f"cmdp's linear program would have up to {variables:,} variables, and its limit is "
                f"{_MAX_VARIABLES:,}; ColumnGeneration (cg) reaches the same optimum"
            )
        return _FlowSolver(ColumnSource(problem))


class _FlowSolver(ExpectationSolver):
    def __init__(self, source: ColumnSource) -> None:
        super().__init__(source)
        self._pricer = source.pricer
        self._flows = list[Flow]()
        self._lp = highs.new_solver(solver="ipm", **highs.tolerances())
        self._type_size = self.problem.n_agents / len(self.problem.types)
        self._row_scale = self._pricer.row_scale(self._type_size)
        self._loaded_for: tuple[float, bytes] | None = None

    def improve(self, start: ConvexCombination, limits: Floats, clock: Clock, gap: float) -> Solution:
        closure = self.source.closure_at(limits)
        while (status := self._run(limits, closure, clock)) == "kOptimal":
            solution = self._lp.getSolution()
            duals = np.array(solution.row_dual[: len(limits)]) * self._value_scale / self._row_scale
            certificate = self.source.price_in(closure, duals + self._tie_break)
            policies = self._policies(np.array(solution.col_value), certificate)
            value = policies.expected_value
            bound = certificate.bound(limits)
            if self._pricer.rescale(max(abs(bound), abs(value))):
                continue
            is_closed = self._is_within_gap(value, bound, CLOSED_GAP)
            if is_closed and self._pricer.is_within(policies.expected_use, limits):
                return _solution(policies, Status.OPTIMAL, certificate, limits, clock)
            break
        if clock.stop:
            free = self.source.price_in(closure, np.zeros(len(limits)))
            best = max(start, start.towards(free.combination, limits), key=lambda combination: combination.value)
            return _solution(self.source.policies(best), clock.stop, free, limits, clock)
        trouble = "HiGHS's solution was not accurate" if status == "kOptimal" else f"HiGHS failed ({status})"
        generated = self._stand_in.improve(start, limits, clock, gap)
        notes = f"{trouble}, so this is ColumnGeneration's plan", generated.note
        return generated._replace(note="; ".join(filter(None, notes)))

    @cached_property
    def _stand_in(self) -> ColumnSolver:
        return ColumnSolver(self.source, self.feasibility)

    @property
    def _value_scale(self) -> float:
        return self._pricer.value_scale * self._type_size

    @property
    def _tie_break(self) -> Floats:
        return _TIE_BREAK * self._pricer.token_prices

    def _run(self, limits: Floats, closure: Closure, clock: Clock) -> str:
        """Returns HiGHS's model status."""
        while len(self._flows) < len(self.problem.types) and not clock.stop:
            self._flows.append(flow_of(self.problem.types[len(self._flows)], self.problem.horizon))
        if not clock.stop:
            self._load(closure)
        if clock.stop:
            return "kInterrupt"
        highs.set_row_limits(self._lp, limits / self._row_scale)
        status = highs.run_interruptibly(self._lp, clock)
        # The interior-point method is faster from cold; later solves start from the basis that it left.
        highs.set_options(self._lp, solver="simplex")
        if status != "kOptimal" and not clock.stop:
            self._lp.clearSolver()
            highs.set_options(self._lp, presolve="off")
            status = highs.run_interruptibly(self._lp, clock)
        return status

    def _load(self, closure: Closure) -> None:
        """Bring the program up to date with the value scale and the closure."""
        from scipy import sparse

        if self._loaded_for == (wanted := (self._value_scale, closure.closed.tobytes())):
            return
        problem = self.problem
        flows = self._flows
        m = len(self._row_scale)
        counts = np.repeat(problem.type_counts, [len(flow.step) for flow in flows])
        rows = problem.constraint_of[np.concatenate([flow.step for flow in flows])]
        use = counts[:, None] * np.concatenate([flow.use for flow in flows])
        gain = counts * np.concatenate([flow.reward for flow in flows])
        gain -= (use * self._tie_break[rows]).sum(axis=1)
        self._may_flow = np.ones(len(gain), np.bool_)
        if closure.closed.any():
            may_take = (self.source.responder.actions_of(closure.action_mask, g) for g in range(len(flows)))
            pairs = zip(may_take, flows, strict=True)
            self._may_flow = np.concatenate([table[flow.step, flow.state, flow.action] for table, flow in pairs])
        gain = gain * self._may_flow / self._value_scale
        most = np.where(self._may_flow, np.inf, 0.0)
        if self._loaded_for:
            self._lp.changeColsCost(len(gain), np.arange(len(gain)), gain)
            self._lp.changeColsBounds(len(gain), np.arange(len(gain)), np.zeros(len(gain)), most)
        else:
            used = np.nonzero(use)
            limit_rows = sparse.csc_array(((use / self._row_scale[rows])[used], (rows[used], used[0])), (m, len(gain)))
            matrix = sparse.vstack([limit_rows, sparse.block_diag([flow.matrix for flow in flows])], format="csc")
            supply = np.concatenate([np.zeros(m), *(flow.supply for flow in flows)])
            highs.load_model(self._lp, gain, sparse.csc_array(matrix), (supply, supply), (np.zeros(len(gain)), most))
        self._loaded_for = wanted

    def _policies(self, x: Floats, certificate: PricingResult) -> Policies:
        """Where the LP sends no flow, an agent takes its best action at the LP's prices."""
        problem = self.problem
        greedy = self.source.policies(certificate.combination)
        tables = []
        x = np.maximum(x, 0) * self._may_flow
        edges = offsets([len(flow.step) for flow in self._flows])
        for g, (flow, (n_states, n_actions)) in enumerate(zip(self._flows, problem.type_shapes, strict=True)):
            occupancy = np.zeros((problem.horizon, n_states, n_actions))
            occupancy[flow.step, flow.state, flow.action] = x[edges[g] : edges[g + 1]]
            mass = occupancy.sum(axis=-1, keepdims=True)
            table = np.eye(n_actions)[greedy.mixture(g).tables[0]]
            tables.append(np.divide(occupancy, mass, out=table, where=mass > _NO_FLOW))
        return Policies.from_tables(problem, problem.type_of, tables)


def _solution(policies: Policies, status: Status, certificate: PricingResult, limits: Floats, clock: Clock) -> Solution:
    bound = max(policies.expected_value, certificate.bound(limits))
    history = list[Iteration]()
    clock.record(history, policies.expected_value, bound)
    return Solution(policies, status, bound, certificate, history)
