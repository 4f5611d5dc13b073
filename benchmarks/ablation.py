"""Turn off each of Direct's searches and special cases in turn, and print the value lost and the time gained.

    python benchmarks/ablation.py --instances 'tcl-10' 'maze-*' machines --time-limit 4

Without a time limit, all instances take over an hour. A negative loss means that Direct did better without the part.
"""

import argparse
import math
from unittest import mock

from planning_cases import chosen_cases

from mmdp_gym.planners import Direct
from mmdp_gym.planners.chance.direct.budget import SearchBudget
from mmdp_gym.planners.chance.direct.portfolio import SearchPortfolio


def without(search):
    return mock.patch.object(SearchPortfolio, search, return_value=None)


PARTS = {
    "all plans": without("_try_all"),
    "restarts": without("_restart"),
    "mixing": without("_refine"),
    "LDD+GAPS": without("_preallocate"),
    "Dynamic": without("_relax_limits"),
    "slow refinements": mock.patch.object(SearchBudget, "refinements_are_slow", False),
    "cheap refinements": mock.patch.object(SearchBudget, "refinements_are_cheap", False),
    "waiting for LDD+GAPS": mock.patch.object(SearchBudget, "waits_for_preallocation", False),
    "small teams": mock.patch.object(SearchBudget, "_is_small", False),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--instances", nargs="+", default=["*"], help="names or patterns (default: all)")
    parser.add_argument("--parts", nargs="+", default=list(PARTS), choices=PARTS)
    parser.add_argument("--time-limit", type=float)
    options = parser.parse_args()

    print(f"| Instance | Value | Seconds | {' | '.join(options.parts)} |")
    for name, case in chosen_cases(options.instances).items():
        planner, problem = Direct(case.alpha, joint=case.joint, time_limit=options.time_limit), case.build()
        whole, cells = planner.plan(problem), []
        for part in options.parts:
            with PARTS[part]:
                plan = planner.plan(problem)
            lost = (whole.expected_value - plan.expected_value) / (abs(whole.expected_value) or math.nan)
            cells.append(f"{lost:.2%}, {whole.seconds - plan.seconds:.1f} s")
        print(f"| {name} | {whole.expected_value:.6g} | {whole.seconds:.1f} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
