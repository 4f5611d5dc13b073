"""How often calibrated plans overload on days that they have not seen, and what they earn. Alpha is 0.05 and joint.

    pip install --no-deps simbench sustaingym
    python benchmarks/calibration.py [simulation] [street] [sessions] [weather]

The method was settled with `--development`, which takes other households, another site and other houses than those
that the manual reports. All parts together take about ten minutes. `public_data.py` credits the data.
"""

import argparse
import time

import numpy as np
from public_data import FEEDERS, STEPS, household_nights, sessions
from scipy import stats

from mmdp_gym import AgentModel, Instantaneous, Problem, Uncertain, calibrate, exact_risk, rollout
from mmdp_gym.envs import fit_sessions, make_problem
from mmdp_gym.planners import Direct, Dynamic, Unconstrained

ALPHA, CONFIDENCE = 0.05, 0.9
# For each home. They make 315 kW and 180 kW for 200 homes: behind 400 kW, all cars would fit in the cheap hours.
TRANSFORMER_KW, FEEDER_KW = 315 / 200, 180 * FEEDERS / 200
CHARGER_KW = 6.656


def print_header(*titles):
    print("\n| " + " | ".join(titles) + " |\n|---|" + "---:|" * (len(titles) - 1))


def with_error(samples, digits):
    error = f" ± {stats.sem(samples):.{digits}f}" if len(samples) > 1 else ""
    return f"{np.mean(samples):.{digits}f}{error}"


def print_row(label, make_plan, splits):
    """Each split is what `make_plan` takes, and a function that gives a plan's worth and its overloads."""
    rows = []
    for inputs, judge in splits:
        start = time.perf_counter()
        plan = make_plan(*inputs)
        rows.append((time.perf_counter() - start, *judge(plan)))
    seconds, worth, overloads = np.transpose(rows)
    cells = label, len(rows), with_error(worth, 1), with_error(overloads, 3), f"{seconds.max():.0f}"
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_table(worth, split, n_splits):
    print_header("Plan", "Splits", worth, "Overloads", "Most seconds")
    for label, make_plan in (
        ("Calibrated", calibrate),
        ("Direct", lambda problem, _: Direct(ALPHA, joint=True).plan(problem)),
        ("No limits", lambda problem, _: Unconstrained().plan(problem)),
    ):
        print_row(label, make_plan, map(split, range(n_splits)))


def lamps(rng):
    """1000 lamps under 12 limits, each of which is drawn anew every day from one normal distribution."""
    limit, lamp = stats.norm(600, 100), AgentModel(np.ones((1, 2, 1)), [[0, 1]], [[0, 1]])

    def true_risk(plan):
        return 1 - limit.sf(rollout(plan, episodes=200).use.reshape(200, -1)).prod(axis=1).mean()

    return Problem([lamp] * 1000, 12, [Uncertain("power", limit.rvs((200, 12), random_state=rng))]), None, true_risk


def shops(rng):
    """40 shops share 16 staff. Each has a customer with the same chance, which is drawn anew every day."""
    demand = stats.beta(4, 8)

    def day(chance):
        shop = AgentModel(np.full((2, 2, 2), 0.5), [[0, 0], [0, 1]], [[0, 0], [0, 1]], [1 - chance, chance])
        return Problem([shop] * 40, 1, [Instantaneous("staff", 16)])

    def true_risk(plan):
        serves = rollout(plan, day(1.0), episodes=20_000).actions.mean(axis=(0, 1))
        return stats.poisson_binom(np.outer(demand.ppf(np.arange(0.5, 500) / 500), serves)).sf(16).mean()

    return day(demand.mean()), [day(chance) for chance in demand.rvs(110, random_state=rng)], true_risk


def simulation(options):
    """The distribution of days is known, so each plan's true risk is too. 100 days are held out."""
    print_header("What varies", "Confidence", "Draws", "Mean true risk", "Plans over alpha")
    for label, draw in ("Limits", lamps), ("Dynamics", shops):
        for confidence in None, CONFIDENCE:
            risks = []
            for seed in range(options.splits or 25):
                problem, days, true_risk = draw(np.random.default_rng([seed, options.development]))
                risks.append(true_risk(calibrate(problem, days, confidence=confidence, planner=Dynamic())))
            over = np.mean(np.array(risks) > ALPHA)
            print(f"| {label} | {confidence} | {len(risks)} | {with_error(risks, 4)} | {over:.0%} |", flush=True)


def street(options):
    """SimBench's households, with a car each: 244 nights of the year are seen, and 121 are not."""
    homes = 100 if options.development else 200
    load = household_nights(1000 if options.development else 0, homes)
    ratings = {"transformer_rating": TRANSFORMER_KW, "feeder_rating": FEEDER_KW}

    def split(seed):
        is_seen = np.random.default_rng(seed).permutation(365) < 244
        seen, unseen = (
            make_problem("charging", n_agents=homes, horizon=STEPS, household_load=nights, **ratings)
            for nights in (load[is_seen], load[~is_seen])
        )
        return (seen, None), lambda plan: (-plan.expected_value, exact_risk(plan, unseen).any_violation_bound)

    print_table("Cost", split, options.splits or 3)


def car_park(options):
    """JPL's sessions in thirds: one to fit, one to calibrate, one to judge."""
    site, at_once = ("caltech", 9) if options.development else ("jpl", 18)
    table = sessions(site)
    settings = {"limit": at_once * CHARGER_KW, "charger_kw": CHARGER_KW, "start": "05:00", "end": "21:00"}

    def split(seed):
        problem, days = fit_sessions(table, **settings, held_out=2 / 3, seed=seed, skip_invalid=True)
        order = np.random.default_rng([seed, 1]).permutation(len(days))
        held_out, unseen = ([days[index] for index in half] for half in np.array_split(order, 2))
        most = delivered(Unconstrained().plan(problem), unseen)

        def judge(plan):
            return 100 * delivered(plan, unseen) / most, exact_risk(plan, unseen).any_violation_bound

        return (problem, held_out), judge

    print_table("Energy (% of that without limits)", split, options.splits or 3)


def delivered(plan, days):
    return sum(plan.policies.on(day).expected_value for day in days)


def weather(options):
    """40 houses share a temperature that none of them sees. Each split draws 200 days, and is judged on 200 more."""

    def houses(temperature):
        settings = {"design_temperature": 0, "instance_seed": int(options.development)}
        return make_problem("tcl", n_agents=40, outside_temperature=float(temperature), **settings)

    def days(seed):
        return [houses(each) for each in np.random.default_rng(seed + 100 * options.development).normal(0, 2.5, 200)]

    unseen = days(1)

    def judge(plan):
        value = np.mean([plan.policies.on(day).expected_value for day in unseen])
        return value, exact_risk(plan, unseen).any_violation_bound

    print_table("Value", lambda seed: ((houses(0), days(2 + seed)), judge), options.splits or 3)


PARTS = {"simulation": simulation, "street": street, "sessions": car_park, "weather": weather}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="|".join(PARTS), default=list(PARTS))
    parser.add_argument("--splits", type=int, help="how many, in place of each part's own number")
    parser.add_argument("--development", action="store_true", help="use other data than the manual reports")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)!r}")
    for part in arguments.parts:
        print(f"\n## {part}\n\n{PARTS[part].__doc__}")
        PARTS[part](arguments)
