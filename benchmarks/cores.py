"""Direct without a time limit, on one core and on all that the process may use. About two minutes.

    python benchmarks/cores.py [--instances 'tcl-*' street-200] [--repeats 3]

The plans must be the same. The mean is geometric, over the instances that take more than 2 s on one core.
"""

import os
import statistics

import numpy as np
from planning_cases import case_parser, chosen_cases

from mmdp_gym.envs import make_problem
from mmdp_gym.envs.instances import INSTANCES
from mmdp_gym.planners import Direct
from mmdp_gym.runtime.cores import thread_count

LONG_SECONDS = 2.0


def plan_on(cores, planner, problem):
    os.environ["NUMBA_NUM_THREADS"] = str(cores)
    return planner.plan(problem)


def main():
    parser = case_parser(__doc__, [*INSTANCES, "street-200"])
    parser.add_argument("--repeats", type=int, default=1, help="the shortest time counts")
    options = parser.parse_args()
    cores, ratios = thread_count(), []
    Direct().plan(make_problem("charging", n_agents=4, horizon=8))  # loads the kernels
    print(f"| Instance | Value | 1 core (s) | {cores} cores (s) | Times as fast |\n|---|---:|---:|---:|---:|")
    for name, case in chosen_cases(options).items():
        planner, problem = Direct(case.alpha, joint=case.joint), case.build()
        pairs = [[plan_on(count, planner, problem) for count in (1, cores)] for _ in range(options.repeats)]
        for first, second in pairs:
            assert np.array_equal(first.policies.entries, second.policies.entries)
            assert np.array_equal(first.policies.weights, second.policies.weights)
        alone, together = np.min([[plan.seconds for plan in pair] for pair in pairs], axis=0)
        if alone > LONG_SECONDS:
            ratios.append(alone / together)
        value = first.expected_value
        print(f"| {name} | {value:.6g} | {alone:.2f} | {together:.2f} | {alone / together:.2f} |", flush=True)
    if ratios:
        print(f"\n{statistics.geometric_mean(ratios):.2f} times as fast, as a mean over {len(ratios)} instances")


if __name__ == "__main__":
    main()
