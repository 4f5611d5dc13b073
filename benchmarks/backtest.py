"""Days in calendar order: how often `plan_next_day` violates a limit, and what it earns. Alpha is 0.05 and joint.

    pip install --no-deps simbench sustaingym
    python benchmarks/backtest.py [street] [sessions] [made-up] [--seeds N] [--plot FILE]

The defaults were settled with `--development`, which takes other households, another site and other made-up days than
those that the manual reports. A seed of one part takes about two minutes. `public_data.py` credits the data.
"""

import argparse
import time
import warnings
from datetime import date, timedelta

import numpy as np
from calibration import CHARGER_KW, FEEDER_KW, TRANSFORMER_KW, delivered, print_header, with_error
from public_data import STEPS, household_nights, sessions

from mmdp_gym import Days, backtest, calibrate, exact_risk
from mmdp_gym.envs import fit_sessions, make_problem
from mmdp_gym.planners import Unconstrained


def print_table(worth, measure, problem, days, warm_up, options):
    """`measure` turns a row's mean value, and that of the plan without limits, into its worth."""
    years, seconds = [], []
    for seed in range(options.seeds):
        start = time.perf_counter()
        years.append(backtest(problem, days, warm_up=warm_up, seed=seed, show_progress=False))
        seconds.append(time.perf_counter() - start)
    if options.plot:
        years[0].plot(options.plot)
        options.plot = None
    print_header("Plan", worth, "Days violated (%)")
    most = years[0].rows[-1]["mean_value"]
    for rows in zip(*(year.rows for year in years), strict=True):
        if note := next((row["note"] for row in rows if row["note"]), ""):
            print(f"| {rows[0]['plan']} | {note} | |")
            continue
        worths = with_error([measure(row["mean_value"], most) for row in rows], 1)
        print(f"| {rows[0]['plan']} | {worths} | {with_error([100 * row['share_violated'] for row in rows], 1)} |")
    fallbacks = sum(year.fallbacks.sum() for year in years)
    apart = sum(year.counted_apart.sum() for year in years)
    lowest = min(year.budgets.min() for year in years)
    print(f"\n{len(years[0].values)} days and {len(years)} seeds, in {min(seconds):.0f} to {max(seconds):.0f} s each.")
    print(f"Days on the fallback: {fallbacks}. Counted apart: {apart}. Lowest risk budget: {lowest:.2f}.", flush=True)


def cost(value, _):
    return -value


def street(options):
    """SimBench's households, with a car each, on the nights 42 to 364 of 2016."""
    first, homes = (3000, 100) if options.development else (0, 200)
    ratings = {"transformer_rating": TRANSFORMER_KW, "feeder_rating": FEEDER_KW}
    load = household_nights(first, homes)
    problem = make_problem("charging", n_agents=homes, horizon=STEPS, household_load=load, **ratings)
    nights = Days(problem, dates=[date(2016, 1, 1) + timedelta(days=night) for night in range(len(load))])
    print_table("Cost", cost, problem, nights, 42, options)


def car_park(options):
    """JPL's sessions of 2019 to 2021. The first 60 days fit the model, and all the others are judged."""
    site, at_once = ("caltech", 9) if options.development else ("jpl", 18)
    settings = {"limit": at_once * CHARGER_KW, "charger_kw": CHARGER_KW, "start": "05:00", "end": "21:00"}
    table = sessions(site, year=None)
    problem, later = fit_sessions(table, **settings, first_days=60, skip_invalid=True)
    print_table("Energy (% of that without limits)", lambda value, most: 100 * value / most, problem, later, 0, options)

    # Calibration needs days that the model has not seen, so it gets half of the 60.
    problem, days = fit_sessions(table, **settings, first_days=30, skip_invalid=True)
    plan, judged = calibrate(problem, days[:30]), days[30:]
    energy = 100 * delivered(plan, judged) / delivered(Unconstrained().plan(problem), judged)
    violated = 100 * exact_risk(plan, judged).any_violation_bound
    print(f"Calibrated once on the first 60 days: {energy:.1f}% of the energy, and {violated:.1f}% of days violated.")


def made_up(options):
    """A year of 20 cars under seasons, growth and heat waves in the households' load; and of 10 houses in weather."""
    rng = np.random.default_rng(int(options.development))
    day = np.arange(365)
    waves = np.isin(day // 5, rng.choice(np.arange(30, 50), 4, replace=False))
    levels = {
        "Seasons": 1 + 0.3 * np.cos(2 * np.pi * (day - 250) / 365),
        "Growth": np.linspace(0.7, 1.4, 365),
        "Heat waves": np.where(waves, 1.5, 0.9),
    }
    evening = 0.55 + 0.3 * np.cos((np.arange(16) - 3) * np.pi / 12)
    for name, level in levels.items():
        load = np.outer(level * rng.normal(1, 0.05, 365), evening) * rng.normal(1, 0.1, (365, 16))
        settings = {"transformer_rating": 2, "instance_seed": int(options.development)}
        problem = make_problem("charging", horizon=16, household_load=load, **settings)
        print(f"\n{name}:")
        print_table("Cost", cost, problem, None, 28, options)

    def houses(temperature):
        settings = {"design_temperature": 0, "instance_seed": int(options.development)}
        return make_problem("tcl", outside_temperature=float(temperature), **settings)

    print("\nWeather:")
    temperatures = 3 * np.cos(2 * np.pi * day / 365) + rng.normal(0, 1.5, 365)
    print_table("Cost", cost, houses(0), [houses(each) for each in temperatures], 28, options)


PARTS = {"street": street, "sessions": car_park, "made-up": made_up}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="|".join(PARTS), default=list(PARTS))
    parser.add_argument("--seeds", type=int, default=3, help="how many backtests to average")
    parser.add_argument("--development", action="store_true", help="use other data than the manual reports")
    parser.add_argument("--plot", metavar="FILE", help="draw the first backtest")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)!r}")
    warnings.filterwarnings("ignore", "the fallback|no plan could")  # the tables count those days
    for part in arguments.parts:
        print(f"\n## {part}\n\n{PARTS[part].__doc__}")
        PARTS[part](arguments)
