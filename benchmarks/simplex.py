"""The package's own simplex beside HiGHS, on the master LP of column generation.

    python benchmarks/simplex.py [--instances tcl-100 street-960] [--time-limit 60]

Each row plans with Dynamic twice, and prints the seconds spent in the master's solves and the value reached. HiGHS
keeps one model and its basis from solve to solve, and uses its primal simplex, as suits added columns.
"""

import time
from unittest import mock

import numpy as np
from planning_cases import case_parser, chosen_cases
from scipy import sparse

from mmdp_gym.planners import Dynamic
from mmdp_gym.planners.lp import highs
from mmdp_gym.planners.lp.block_lp import BlockLP, BlockSolution

INSTANCES = "tcl-100", "maze-100-scarce", "charging-500", "street-200", "clinic-2000", "street-960"


class HighsLP(BlockLP):
    """Its variables are what is sold of each row, what is bought, and then the columns."""

    def __init__(self, n_rows, n_blocks):
        super().__init__(n_rows, n_blocks)
        self.solver, self.trades, totals = highs.new_warm_solver(), 2 * n_rows, np.ones(n_rows + n_blocks)
        trades = sparse.eye_array(n_rows + n_blocks, n_rows)
        highs.load_model(self.solver, np.zeros(self.trades), sparse.hstack([trades, -trades], "csc"), (totals, totals))

    @property
    def basic(self):
        variables = (
            self.solver.getBasicVariables()[1] - self.trades if self.solver.getBasis().valid else np.empty(0, int)
        )
        return variables[variables >= 0]

    def add(self, block, entries):
        super().add(block, entries)
        new, zeros = sparse.csr_array(np.hstack([entries, np.eye(self._n_blocks)[block]])), np.zeros(len(block))
        self.solver.addCols(len(block), zeros, zeros, zeros + np.inf, new.nnz, new.indptr[:-1], new.indices, new.data)

    def keep(self, keep):
        super().keep(keep)
        self.solver.deleteCols(int((~keep).sum()), self.trades + np.flatnonzero(~keep))

    def solve(self, terms, shortfall, clock):
        if not np.isfinite(terms.ceiling).all():
            return self._ask_highs(terms, clock)
        gains, m = np.concatenate([terms.floor, -terms.ceiling, terms.gain]), self._n_rows
        self.solver.changeColsCost(len(gains), np.arange(len(gains)), gains)
        for row, room in enumerate(terms.room):
            self.solver.changeRowBounds(row, room, room)
        if not highs.solve_warm(self.solver, clock):
            return None
        solution = self.solver.getSolution()
        x, duals = np.array(solution.col_value), np.array(solution.row_dual)
        return BlockSolution(x[self.trades :], self.basic, x[m : self.trades], duals[:m], duals[m:])


def measured(planner, problem, kind):
    seconds = []

    class Timed(kind):
        def solve(self, *arguments):
            start = time.process_time()
            solution = super().solve(*arguments)
            seconds.append(time.process_time() - start)
            return solution

    with mock.patch("mmdp_gym.planners.expectation.master.BlockLP", Timed):
        plan = planner.plan(problem)
    remark = ", cut short" * (plan.status == "time limit")
    return f"{len(seconds)} | {sum(seconds):.2f} | {plan.expected_value:.6g}{remark}"


def main():
    parser = case_parser(__doc__, INSTANCES)
    parser.add_argument("--time-limit", type=float, default=30.0)
    options = parser.parse_args()
    print("| Instance | Rows | Own: solves | Seconds | Value | HiGHS: solves | Seconds | Value |\n|---|" + "---:|" * 7)
    for name, case in chosen_cases(options).items():
        planner, problem = Dynamic(case.alpha, joint=case.joint, time_limit=options.time_limit), case.build()
        Dynamic(case.alpha, joint=case.joint, time_limit=0.5).plan(problem)  # loads the kernels
        cells = (measured(planner, problem, kind) for kind in (BlockLP, HighsLP))
        print(f"| {name} | {len(problem.limits)} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
