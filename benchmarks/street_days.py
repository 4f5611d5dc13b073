"""200 cars on real household load: planned on two thirds of a year's nights, and measured on the others.

    pip install --no-deps simbench
    python benchmarks/street_days.py [--plot FILE] [nights] [scenarios]

`nights` prints the table of docs/street.md, and `scenarios` times the planners with 100 scenarios and with one.

The load is from SimBench (University of Kassel, TU Dortmund, RWTH Aachen University and Fraunhofer IEE), which is
under the Open Database License 1.0. It is read from the installed package, and none of it is kept here.
"""

import argparse
import csv
import importlib.util
import itertools
import sys
import time
from pathlib import Path

import numpy as np

import mmdp_gym
from mmdp_gym.envs import make_problem
from mmdp_gym.envs.drawing import BLUE, GREEN, GREY, ORANGE
from mmdp_gym.experiments.plots.canvas import drawing
from mmdp_gym.planners import LDDGAPS, ColumnGeneration, Direct, Dynamic

CARS, STEPS, FEEDERS, ALPHA = 200, 64, 2, 0.05
TRANSFORMER_KW, FEEDER_KW = 315, 180  # a standard size; behind 400 kW, all cars fit in the cheap hours
MARGIN_KW, EPISODES_A_NIGHT = 15, 100
ALL_NIGHTS, MEAN_NIGHT, WORST_NIGHT, WORST_STEPS = (
    "All nights",
    "The mean night",
    "The worst night",
    "The worst of each step",
)


def simbench_rows(name):
    if (package := importlib.util.find_spec("simbench")) is None:
        sys.exit("This needs the data in the simbench package: pip install --no-deps simbench")
    path = Path(package.origin).parent / "networks" / "1-complete_data-mixed-all-0-sw" / name
    with path.open(encoding="utf-8", newline="") as file:
        yield from csv.DictReader(file, delimiter=";")


def household_nights():
    """`(nights, steps, feeders)`: the kW for each home, of SimBench's first 200 households, in the year's order."""
    homes = list(itertools.islice((row for row in simbench_rows("Load.csv") if row["profile"].startswith("H0")), CARS))
    profiles = sorted({home["profile"] for home in homes})
    peak_kw = np.zeros((len(profiles), FEEDERS))
    for index, home in enumerate(homes):
        peak_kw[profiles.index(home["profile"]), index % FEEDERS] += 1000 * float(home["pLoad"])
    shares, starts = [], []
    for index, row in enumerate(simbench_rows("LoadProfile.csv")):
        shares.append([float(row[f"{profile}_pload"]) for profile in profiles])
        starts += [index] * row["time"].endswith("16:00")
    load = np.array(shares) @ peak_kw / (CARS / FEEDERS)
    return np.array([load[start : start + STEPS] for start in starts if start + STEPS <= len(load)])


def street(load):
    ratings = {"transformer_rating": TRANSFORMER_KW / CARS, "feeder_rating": FEEDER_KW * FEEDERS / CARS}
    return make_problem("charging", n_agents=CARS, horizon=STEPS, household_load=load, **ratings)


def timed_plan(planner, problem):
    start = time.process_time()
    plan = planner.plan(problem)
    return plan, time.process_time() - start


def overload_frequency(plan, problem):
    """The share of episodes with any overload, and its standard error, which comes from the choice of nights."""
    constraints, frequencies = problem.constraints, []
    for seed, limits in enumerate(constraints.scenarios):
        night = problem.with_resources(constraints.resources_at(limits))
        frequencies.append(mmdp_gym.evaluate(plan, night, episodes=EPISODES_A_NIGHT, seed=seed).any_violation_frequency)
    return np.mean(frequencies), np.std(frequencies, ddof=1) / np.sqrt(len(frequencies))


def planned_on(load):
    """What each plan takes the nights to be. The worst night is the one in which the homes use the most energy."""
    return {
        ALL_NIGHTS: load,
        f"{ALL_NIGHTS}, with {MARGIN_KW} kW in reserve": load + MARGIN_KW / CARS,
        MEAN_NIGHT: load.mean(axis=0, keepdims=True),
        WORST_NIGHT: load[[load.sum(axis=(1, 2)).argmax()]],
        WORST_STEPS: load.max(axis=0, keepdims=True),
    }


def nights(load, plot):
    order = np.arange(len(load))
    for split, is_unseen in {
        "Every third night": order % 3 == 2,
        "The last third": order >= 2 * len(load) // 3,
    }.items():
        seen, unseen, plans = street(load[~is_unseen]), street(load[is_unseen]), {}
        print(f"\n{split} is unseen: {np.count_nonzero(is_unseen)} of {len(load)}\n")
        print("| Planned on | Cost | Bound on seen nights | Overloads on unseen nights | Seconds |")
        print("|---|---:|---:|---:|---:|")
        for name, assumed in planned_on(load[~is_unseen]).items():
            plans[name], seconds = timed_plan(Direct(alpha=ALPHA, joint=True), street(assumed))
            bound = mmdp_gym.exact_risk(plans[name], seen).any_violation_bound
            frequency, error = overload_frequency(plans[name], unseen)
            cost = -plans[name].expected_value
            print(f"| {name} | {cost:.1f} | {bound:.3f} | {frequency:.3f} ± {error:.3f} | {seconds:.1f} |", flush=True)
        print(
            f"\nWithin the mean limits in expectation, the cost is {-ColumnGeneration().plan(seen).expected_value:.1f}"
        )
        if plot:
            draw(plot, unseen, plans)
            plot = None


def draw(path, unseen, plans):
    transformer, hours = unseen.constraints.of_resource[0], np.linspace(16, 32, STEPS + 1)
    with drawing(path, 8, 3.8) as figure:
        axes = figure.add_subplot(axisbelow=True)
        for night, limits in enumerate(unseen.constraints.scenarios[:, transformer]):
            label = None if night else "spare on an unseen night"
            axes.stairs(limits, hours, baseline=None, color=GREY, linewidth=0.4, label=label)
        for name, colour in (MEAN_NIGHT, ORANGE), (ALL_NIGHTS, BLUE), (WORST_NIGHT, GREEN):
            use, label = plans[name].expected_use[transformer], f"cars' mean load, planned on {name.lower()}"
            axes.stairs(use, hours, baseline=None, color=colour, linewidth=1.6, label=label)
        axes.set_xticks(hours[::8], [f"{hour % 24:02.0f}:00" for hour in hours[::8]])
        axes.set(xlim=hours[[0, -1]], ylim=(0, TRANSFORMER_KW), ylabel="kW at the transformer")
        figure.legend(loc="outside lower center", ncols=2)


def scenarios(load):
    """100 nights from all over the year, against their mean. Each plan is made twice, and the faster counts.

    A preallocation keeps to the lowest limits, so those are its one scenario. It stops at a wide gap, to save time.
    """
    hundred = street(load[np.linspace(0, len(load) - 1, 100).astype(int)])
    mean, lowest = (
        hundred.with_resources(hundred.constraints.resources_at(limits))
        for limits in (hundred.constraints.mean, hundred.constraints.lowest)
    )
    print("\n| Planner | One scenario (s) | 100 scenarios (s) | Ratio |\n|---|---:|---:|---:|")
    for planner, single in (
        (Direct(alpha=ALPHA, joint=True), mean),
        (Dynamic(alpha=ALPHA, joint=True), mean),
        (ColumnGeneration(), mean),
        (LDDGAPS(gap=0.5), lowest),
    ):
        one, many = (min(timed_plan(planner, problem)[1] for _ in range(2)) for problem in (single, hundred))
        print(f"| {type(planner).__name__} | {one:.2f} | {many:.2f} | {many / one:.2f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="nights|scenarios", default=["nights", "scenarios"])
    parser.add_argument("--plot", metavar="FILE", help="draw the first table's plans")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {"nights", "scenarios"}:
        parser.error(f"there is no part {min(unknown)!r}")
    year = household_nights()
    if "nights" in arguments.parts:
        nights(year, arguments.plot)
    if "scenarios" in arguments.parts:
        scenarios(year)
