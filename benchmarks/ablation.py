"""Turn off each of Direct's searches and refinements in turn, and print the value lost and the time gained.

    python benchmarks/ablation.py --instances tcl-10 'maze-*' --time-limit 2

A negative loss means that Direct did better without the part.
"""

import math
from unittest import mock

from planning_cases import case_parser, chosen_cases

from mmdp_gym.planners import Direct
from mmdp_gym.planners.chance.direct import planner, portfolio
from mmdp_gym.planners.chance.direct.settings import AnnealingSettings, Schedule, Settings

INSTANCES = "lottery-8", "tcl-10", "tcl-100-joint", "maze-10", "charging-20", "servers-60", "stores-300"


def without(search):
    return mock.patch.object(search, "potential", return_value=-math.inf)


def annealing_with(**changes):
    return mock.patch.object(planner, "Settings", return_value=Settings(annealing=AnnealingSettings(**changes)))


PARTS = {
    "annealing": without(portfolio.Restarting),
    "mixing": without(portfolio.Mixing),
    "relaxing": without(portfolio.Relaxing),
    "preallocating": without(portfolio.Preallocating),
    "restarts": annealing_with(max_restarts=0),
    "reheating": annealing_with(reheating_gain=-1.0),
    "schedules": annealing_with(schedules=(Schedule(),), variation=0.0),
}


def main():
    parser = case_parser(__doc__, INSTANCES)
    parser.add_argument("--parts", nargs="+", default=list(PARTS), choices=PARTS)
    parser.add_argument("--time-limit", type=float, default=2.0, help="inf for none (default: 2)")
    options = parser.parse_args()

    print(f"| Instance | Value | Seconds | {' | '.join(options.parts)} |\n|---|{'---:|' * (2 + len(options.parts))}")
    for name, case in chosen_cases(options).items():
        direct, problem = Direct(case.alpha, joint=case.joint, time_limit=options.time_limit), case.build()
        whole, cells = direct.plan(problem), []
        for part in options.parts:
            with PARTS[part]:
                plan = direct.plan(problem)
            lost = (whole.expected_value - plan.expected_value) / (abs(whole.expected_value) or math.nan)
            cells.append(f"{lost:.1%}, {whole.seconds - plan.seconds:.1f} s")
        print(f"| {name} | {whole.expected_value:.6g} | {whole.seconds:.1f} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
