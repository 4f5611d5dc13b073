"""From a JSON model and a spreadsheet of limits to a table that one charger can run."""

import tempfile
from pathlib import Path

import mmdp_gym
from mmdp_gym.files import export_policy, read_limits
from mmdp_gym.planners import ColumnGeneration, Dynamic

here = Path(__file__).parent
problem = read_limits(here / "ev_limits.csv", mmdp_gym.load_problem(here / "ev_charging.json"))

plans = {"on average": ColumnGeneration().plan(problem), "with 1% risk": Dynamic(alpha=0.01).plan(problem)}
for label, plan in plans.items():
    cost, risk = -plan.expected_value, mmdp_gym.exact_risk(plan).probability.max()
    print(f"Limits kept {label}: a night costs {cost:.0f} euros, and the worst hour overloads on {risk:.1%} of nights")

with tempfile.TemporaryDirectory() as folder:
    saved, table = Path(folder, "street.plan"), Path(folder, "charger-0.csv")
    plans["with 1% risk"].save(saved)
    export_policy(mmdp_gym.load_plan(saved), 0, table)
    print(*table.read_text().splitlines()[:6], "...", sep="\n")
