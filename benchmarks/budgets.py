"""What a small team under one budget gains from seeing its own spending.

python benchmarks/budgets.py
"""

from user_problems import upkeep

from mmdp_gym import exact_risk
from mmdp_gym.envs import make_problem
from mmdp_gym.planners import Direct
from mmdp_gym.planners.preallocation.budget_split import best_split
from mmdp_gym.runtime.clock import Clock


def row(name, problem, alpha):
    extended = problem.with_own_spending()
    blind, seeing = Direct(alpha).plan(problem), Direct(alpha).plan(extended)
    assert exact_risk(seeing, problem).probability[0] <= alpha
    values = [one.expected_value for one in (blind, best_split(extended, 0, Clock()), seeing)]
    return f"| {name} | {alpha} | {' | '.join(f'{value:.5g}' for value in values)} | {seeing.seconds:.1f} |"


if __name__ == "__main__":
    print("| Problem | Alpha | Direct | The best split | Direct with own spending | Seconds |")
    for count in 1, 2, 3, 6:
        print(row(f"upkeep-{count}", upkeep(count), 0.05), flush=True)
    print(row("advertising-20", make_problem("advertising-20"), 0.01))
