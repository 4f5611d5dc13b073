"""ColumnGeneration. `mmdp_gym.planners.expectation.column_solver` has the method."""

from dataclasses import KW_ONLY, dataclass

from mmdp_gym.checks import number, whole_number
from mmdp_gym.model.problem import Problem
from mmdp_gym.planners.expectation.column_solver import DEFAULT_GAP, DEFAULT_PRUNE_AFTER, ColumnSolver
from mmdp_gym.planners.expectation.columns import ColumnSource
from mmdp_gym.planners.expectation.solver import ExpectationPlanner, ExpectationSolver


@dataclass(frozen=True)
class ColumnGeneration(ExpectationPlanner):
    """The most value with expected use within the limits, as a mixture of deterministic policies for each agent.

    Of an uncertain limit, the mean counts.

    Args:
        time_limit: in seconds. The best plan so far is returned then.
        gap: the relative distance between the bounds at which to stop. Above 1e-6 the status may be `converged`.
        prune_after: drop columns that have gone unused for this many iterations (the paper's delta). None keeps all.
    """

    name = "cg"
    description = "Limits hold in expectation; the same optimum, much faster"
    _: KW_ONLY
    gap: float = DEFAULT_GAP
    prune_after: int | None = DEFAULT_PRUNE_AFTER

    def __post_init__(self) -> None:
        super().__post_init__()
        number("gap", self.gap, 0, 1)
        if self.prune_after is not None:
            whole_number("prune_after", self.prune_after, least=0)

    def solver_for(self, problem: Problem) -> ExpectationSolver:
        return ColumnSolver(ColumnSource(problem), gap=self.gap, prune_after=self.prune_after)
