"""Direct on streets of cars and households, beside LDD+GAPS with the same time. Alpha is 0.01 for a whole night.

python benchmarks/street_values.py [--seconds 10 30] [--seed 0]
"""

import argparse

from timing import timed
from user_problems import street

from mmdp_gym import exact_risk
from mmdp_gym.planners import LDDGAPS, ColumnGeneration, Direct, Dynamic

ALPHA = 0.01


def row(n_cars, discharging, limits, seed):
    problem = street(n_cars, discharging, seed=seed)
    first, _ = timed(lambda: Direct(ALPHA, joint=True, time_limit=0).plan(problem))
    cells = [ColumnGeneration().plan(problem).expected_value, Dynamic(ALPHA, joint=True).plan(problem).expected_value]
    for seconds in limits:
        plan = Direct(ALPHA, joint=True, time_limit=seconds).plan(problem)
        assert exact_risk(plan).any_violation_bound <= ALPHA
        cells += [LDDGAPS(time_limit=seconds).plan(problem).expected_value, plan.expected_value]
    values = " | ".join(f"{value:.1f}" for value in [*cells, plan.bound])
    return f"| {n_cars} | {discharging} | {values} | {first:.2f} | {plan.seconds:.0f} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seconds", type=float, nargs="+", default=[10, 30])
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for planner in Direct(ALPHA, joint=True), Dynamic(ALPHA, joint=True), LDDGAPS(gap=0.2):  # to compile
        planner.plan(street(6, 2))
    timed_columns = "".join(f" LDD+GAPS, {seconds:g} s | Direct, {seconds:g} s |" for seconds in options.seconds)
    print(f"| Cars | Discharging | In expectation | Dynamic |{timed_columns} Bound | First plan (s) | Done (s) |")
    for n_cars, discharging in (20, 0), (20, 3), (200, 0), (200, 30):
        print(row(n_cars, discharging, options.seconds, options.seed), flush=True)
