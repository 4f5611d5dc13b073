"""Rewrite the reference values of the suite `mmdp-days`: the optimum of a linear program for each test day.

python benchmarks/day_references.py
"""

import json

from mmdp_gym.cli import terminal
from mmdp_gym.experiments.benchmark import day_suite, tasks
from mmdp_gym.experiments.benchmark.foresight import value_with_foresight
from mmdp_gym.files import atomic


def main():
    with terminal.working():
        references = {name: value_with_foresight(instance.test()) for name, instance in day_suite.INSTANCES.items()}
    text = json.dumps(references, indent=2) + "\n"
    atomic.write_text(tasks.DAY_REFERENCES, text)
    print(text)


if __name__ == "__main__":
    main()
