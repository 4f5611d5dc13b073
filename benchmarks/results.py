"""Run the built-in methods on both suites, and write docs/results.md. About half an hour on one core.

    python benchmarks/results.py

It needs the rl extra, and an idle machine, since some planners have a time limit. Finished runs are kept in --folder,
so it resumes after Ctrl-C. Empty that folder after a change to the code.
"""

import argparse
import sys
from pathlib import Path

import mmdp_gym
from mmdp_gym.cli import terminal
from mmdp_gym.files import atomic

HERE = Path(__file__).resolve().parent
SECONDS = 2
SEEDS = {"mmdp-days": [101, 102], "mmdp-15": [101]}
LAGRANGIAN_STEPS = {"mmdp-days": 10_000_000, "mmdp-15": 3_000_000}
OTHER_STEPS = 1_000_000
SB3_ENV_STEPS = 6144
SB3_MOST_AGENTS = 30
SMALL_INSTANCES = ["lottery-8", "tcl-10", "maze-10", "advertising-20", "charging-20"]
LEARNERS = ["PPO", "PPO-Lagrangian", "Model-based", "SB3 PPO"]

PAGE = """# Results

These are the scores of the built-in methods on both suites of [the benchmark](comparing.md#the-benchmark).
`python benchmarks/results.py` writes this page. Its budgets are small, and few seeds give only a rough idea of the
spread. {machine}

- CMDP, MILP, LDD+GAPS and Direct have {seconds} s a run. "Calibrated" is `calibrate` with its defaults, and the other
  planners plan for the usual day.
- PPO-Lagrangian trains for {lagrangian[mmdp-days]:,} agent steps on `mmdp-days` and {lagrangian[mmdp-15]:,} on
  `mmdp-15`. PPO and the model-based learner train for {other_steps:,}.
- SB3 PPO is Stable-Baselines3's, under `LagrangianPenalty`. It trains for only {sb3_steps:,} env steps, on teams
  of up to {sb3_agents}.
- The plan of least use is the floor: it is safe, and makes no effort.

## mmdp-days

The seeds are {seeds[mmdp-days]}.

{tables[days]}
## mmdp-15

The seed is {seeds[mmdp-15]}.

{tables[planners]}
The learners take long on large teams, so they run on the five instances with at most 20 agents.

{tables[learners]}"""


def entrants_on(suite):
    return {
        "Least use": "least-use",
        "CMDP": f"cmdp:time_limit={SECONDS}",
        "CG": "cg",
        "Hoeffding": "hoeffding",
        "Dynamic": "dynamic",
        "MILP": f"milp:time_limit={SECONDS}",
        "LDD+GAPS": f"ldd-gaps:time_limit={SECONDS}",
        "Direct": f"direct:time_limit={SECONDS}",
        "Calibrated": "calibrate",
        "PPO": f"ppo:steps={OTHER_STEPS}",
        "PPO-Lagrangian": f"ppo-lagrangian:steps={LAGRANGIAN_STEPS[suite]}",
        "Model-based": f"model-based:steps={OTHER_STEPS}",
        "SB3 PPO": f"{HERE / 'stock_ppo.py'}:StockPPO:env_steps={SB3_ENV_STEPS}:most_agents={SB3_MOST_AGENTS}",
    }


def sections():
    """For each table, its suite, its instances and its methods."""
    everyone = list(entrants_on("mmdp-days"))
    planners = [label for label in everyone if label not in (*LEARNERS, "Calibrated")]  # mmdp-15 has no days
    return {
        "days": ("mmdp-days", None, everyone),
        "planners": ("mmdp-15", None, planners),
        "learners": ("mmdp-15", SMALL_INSTANCES, ["Least use", "Dynamic", "Direct", *LEARNERS]),
    }


def run(suite, instances, labels, folder):
    entrants = {label: entrants_on(suite)[label] for label in labels}
    options = {"suite": suite, "output": folder / f"{suite}.csv", "jobs": 1, "fresh": False}
    with terminal.working():
        result = mmdp_gym.benchmark(entrants, instances, SEEDS[suite], **options)
    if result.interrupted:
        sys.exit("interrupted; run it again to resume")
    print(result)
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--folder", type=Path, default=HERE.parent / "build" / "results", help="for the finished runs")
    parser.add_argument("--only", nargs="+", metavar="LABEL", help="run just these methods, and write no page")
    parser.add_argument("--machine", default="", help="a sentence for the page about where it ran")
    arguments = parser.parse_args()

    arguments.folder.mkdir(parents=True, exist_ok=True)
    results = {}
    for name, (suite, instances, labels) in sections().items():
        if chosen := [label for label in labels if not arguments.only or label in arguments.only]:
            results[name] = run(suite, instances, chosen, arguments.folder)
    if arguments.only:
        return
    page = PAGE.format(
        machine=arguments.machine,
        seconds=SECONDS,
        lagrangian=LAGRANGIAN_STEPS,
        other_steps=OTHER_STEPS,
        sb3_steps=SB3_ENV_STEPS,
        sb3_agents=SB3_MOST_AGENTS,
        seeds={suite: " and ".join(map(str, seeds)) for suite, seeds in SEEDS.items()},
        tables={name: result.to_markdown() for name, result in results.items()},
    )
    atomic.write_text(HERE.parent / "docs" / "results.md", page)


if __name__ == "__main__":
    main()
