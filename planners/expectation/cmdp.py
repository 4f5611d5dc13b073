"""The constrained MDP linear program (Altman 1999): all agents' occupancies, tied by rows for the limits.

Equal agents share one occupancy. An agent takes action `a` with probability x[t, s, a] / sum_a x[t, s, a].
"""

from dataclasses import dataclass

import numpy as np

from mmdp_gym.arrays import Floats, offsets
from mmdp_gym.errors import NoPlanError, NotApplicableError
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.expectation.columns import Origin
from mmdp_gym.planners.expectation.solver import ExpectationPlanner, ExpectationSolver, Solution
from mmdp_gym.planners.lp import highs
from mmdp_gym.planners.lp.flow import Flow, flow_of
from mmdp_gym.plans.policies import Policies
from mmdp_gym.runtime.clock import Clock
from mmdp_gym.runtime.status import Iteration, Status

_TOLERANCE = 1e-9
# About 8 GB.
_MOST_VARIABLES = 10_000_000
# A token cost of use, so that of two equally rewarding actions the thriftier one wins.
_TIE_BREAK = 1e-8


@dataclass(frozen=True)
class CMDP(ExpectationPlanner):
    """The most value with expected use within the limits, as one randomised policy for each agent.

    It earns what ColumnGeneration earns, and takes far longer on large problems.
    """

    name = "cmdp"
    description = "Limits hold in expectation; one linear program"

    def _solver(self, problem: Problem) -> ExpectationSolver:
        if (variables := problem.horizon * int(problem.type_shapes.prod(axis=1).sum())) > _MOST_VARIABLES:
            raise NotApplicableError(
                f"cmdp's linear program would have up to {variables:,} variables, and its limit is "
                f"{_MOST_VARIABLES:,}; ColumnGeneration (cg) reaches the same optimum"
            )
        return _FlowSolver(problem)


class _FlowSolver(ExpectationSolver):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._flows: list[Flow] = []
        self._lp = highs.new_solver(solver="ipm", **highs.tolerances(_TOLERANCE))
        type_size = problem.n_agents / len(problem.types)
        self._row_scale = self.source.pricer.use_scale * max(1.0, type_size / 1000)
        self._value_scale = self.source.pricer.value_scale * type_size

    def solve(self, limits: Floats, clock: Clock, gap: float = 0.0) -> Solution:
        limits = self.source.pricer.finite(limits)
        fallback = self.feasibility.within(limits, clock)
        limits = np.maximum(limits, fallback.use)  # they differ by rounding at most
        if self._run(limits, clock):
            solution = self._lp.getSolution()
            prices = np.array(solution.row_dual[: len(limits)]) * self._value_scale / self._row_scale
            certificate = self.source.round_at(prices + _TIE_BREAK * self.source.pricer.price_scale, limits)
            policies, status = self._policies(np.array(solution.col_value), certificate.origin), Status.OPTIMAL
        elif clock.stop:
            certificate = self.source.round_at(np.zeros(len(limits)), limits)
            policies, status = self.source.policies(fallback), clock.stop
        else:
            raise NoPlanError(f"HiGHS failed on the LP ({self._lp.getModelStatus().name}); try ColumnGeneration")
        if not self.source.pricer.is_within(policies.expected_use, limits):
            raise NoPlanError(
                "HiGHS's rounding broke a limit, as use spans many orders of magnitude; try ColumnGeneration"
            )
        value, history = policies.expected_value, list[Iteration]()
        bound = max(value, certificate.bound(limits))
        clock.record(history, value, bound)
        return Solution(policies, status, bound, certificate, history).checked(self.source.pricer)

    def _run(self, limits: Floats, clock: Clock) -> bool:
        while len(self._flows) < len(self.problem.types) and not clock.stop:
            self._flows.append(flow_of(self.problem.types[len(self._flows)], self.problem.horizon))
        if not (clock.stop or self._lp.getNumCol()):
            self._load()
        if clock.stop:
            return False
        highs.set_row_limits(self._lp, limits / self._row_scale)
        status = highs.run_interruptibly(self._lp, clock)
        # The interior-point method is faster from cold; later solves start from the basis that it left.
        highs.set_options(self._lp, solver="simplex")
        if status != "kOptimal" and not clock.stop:
            self._lp.clearSolver()
            highs.set_options(self._lp, presolve="off")
            status = highs.run_interruptibly(self._lp, clock)
        return status == "kOptimal"

    def _load(self) -> None:
        from scipy import sparse

        problem, flows, m = self.problem, self._flows, len(self._row_scale)
        counts = np.repeat(problem.type_counts, [len(flow.step) for flow in flows])
        rows = problem.constraint_of[np.concatenate([flow.step for flow in flows])]
        use = counts[:, None] * np.concatenate([flow.use for flow in flows])
        gain = counts * np.concatenate([flow.reward for flow in flows])
        gain -= _TIE_BREAK * (use * self.source.pricer.price_scale[rows]).sum(axis=1)
        used = np.nonzero(use)
        limit_rows = sparse.csc_array(((use / self._row_scale[rows])[used], (rows[used], used[0])), (m, len(gain)))
        matrix = sparse.vstack([limit_rows, sparse.block_diag([flow.matrix for flow in flows])], format="csc")
        supply = np.concatenate([np.zeros(m), *(flow.supply for flow in flows)])
        highs.load_model(self._lp, gain / self._value_scale, sparse.csc_array(matrix), (supply, supply))

    def _policies(self, x: Floats, origin: Origin) -> Policies:
        """Where the LP sends no flow, an agent takes its best action at the LP's prices."""
        problem, greedy = self.problem, self.source.pricer.policies_at(origin.charges)
        edges, tables = offsets([len(flow.step) for flow in self._flows]), []
        for index, (agent, flow) in enumerate(zip(problem.types, self._flows, strict=True)):
            occupancy = np.zeros((problem.horizon, agent.n_states, agent.n_actions))
            leaks = (flow.use * origin.closed[problem.constraint_of[flow.step]]).any(axis=1)
            occupancy[flow.step, flow.state, flow.action] = np.maximum(x[edges[index] : edges[index + 1]], 0) * ~leaks
            mass = occupancy.sum(axis=-1, keepdims=True)
            table = np.eye(agent.n_actions)[greedy.mixture(index).tables[0]]
            tables.append(np.divide(occupancy, mass, out=table, where=mass > 1e-14))
        return Policies.from_tables(problem, problem.type_of, tables)
