"""Direct under a time limit, beside the better of Dynamic and LDD+GAPS with half that time.

    python benchmarks/time_limits.py [--instances 'tcl-*' stores-10] [--seconds 2 4 10]

Each cell has Direct's value, its lead over the better rival, and the seconds that it took. A miss is a lead below
-0.5%, or a return later than the limit plus 10% and a second. Each instance has a fresh process, whose peak memory
includes the problem but not the rivals. All instances and limits take about 10 minutes.
"""

import math
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress

from planning_cases import case_parser, chosen_cases
from timing import peak_megabytes

from mmdp_gym import MMDPGymError, Status, exact_risk
from mmdp_gym.envs import make_problem
from mmdp_gym.planners import LDDGAPS, Direct, Dynamic


def best_rival(problem, case, limits):
    """For each limit. A rival that has ended by itself is not run again."""
    values = dict.fromkeys(limits, -math.inf)
    for rival in lambda **limit: Dynamic(case.alpha, joint=case.joint, **limit), LDDGAPS:
        plan = None
        for seconds in limits:
            if plan is None or plan.status is Status.TIME_LIMIT:
                with suppress(MMDPGymError):
                    plan = rival(time_limit=seconds / 2).plan(problem)
            values[seconds] = max(values[seconds], plan.expected_value if plan else -math.inf)
    return values


def row(name, options):
    case, limits, runs, cells = chosen_cases(options)[name], sorted(options.seconds), [], []
    problem = case.build()
    Direct(time_limit=0.5).plan(make_problem("charging", n_agents=4, horizon=8))  # loads the kernels
    for seconds in limits:
        start = time.perf_counter()
        plan = Direct(case.alpha, joint=case.joint, time_limit=seconds).plan(problem)
        runs.append((seconds, plan.expected_value, time.perf_counter() - start))
        risk = exact_risk(plan)
        assert (risk.any_violation_bound if case.joint else risk.probability.max()) <= case.alpha
    peak, rivals = peak_megabytes(), best_rival(problem, case, limits)
    for seconds, value, taken in runs:
        lead = (value - rivals[seconds]) / (abs(rivals[seconds]) or math.nan)
        is_miss = lead < -0.005 or taken > 1.1 * seconds + 1
        mark = " (miss)" if is_miss else ""
        cells.append(f"{value:.6g}, {lead:+.1%}, {taken:.1f} s{mark}")
    return f"| {name} | {problem.n_agents:,} | {' | '.join(cells)} | {peak:.0f} |"


def main():
    parser = case_parser(__doc__)
    parser.add_argument("--seconds", type=float, nargs="+", default=[2, 4, 10])
    options = parser.parse_args()
    print(f"| Instance | Agents | {' | '.join(f'{seconds:g} s' for seconds in sorted(options.seconds))} | Peak MB |")
    print("|---|" + "---:|" * (2 + len(options.seconds)))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for name in chosen_cases(options):
            print(pool.submit(row, name, options).result(), flush=True)


if __name__ == "__main__":
    main()
