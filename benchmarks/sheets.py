"""How long it takes to cut one year and ten years of quarter-hours into nights for Charging.

python benchmarks/sheets.py
"""

import os
import platform
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from mmdp_gym.envs import make_problem
from mmdp_gym.files import read_limits

PROBLEM = make_problem("charging", n_agents=12, horizon=64)
FIRST_ROW = 64  # 16:00


def forms(years, folder):
    """The same limits in each form, and those of the first night."""
    times = pd.date_range("2015-01-01", f"{2015 + years}-01-01", freq="15min", tz="Europe/London", inclusive="left")
    names = [resource.name for resource in PROBLEM.resources]
    limits = np.random.default_rng(0).uniform(20, 60, (len(times), len(names))).round(2)
    frame = pd.DataFrame(limits, times.rename("time"), names)
    local = frame.tz_localize(None)
    periods = (times - times.normalize()) // pd.Timedelta("15min") + 1
    by_period = frame.set_axis(pd.MultiIndex.from_arrays([times.date, periods], names=["date", "period"]))
    files = {"CSV, with offsets": frame, "CSV, local times": local, "CSV, dates and periods": by_period}
    for name, table in files.items():
        table.to_csv(folder / name)
    return {name: folder / name for name in files} | {"pandas, with a zone": frame}, limits[FIRST_ROW:][:64, 0]


def seconds(source, first_night):
    started = time.process_time()
    problem = read_limits(source, PROBLEM, every="day", start="16:00")
    elapsed = time.process_time() - started
    assert np.array_equal(problem.resources[0].limit_table[0], first_night)
    return elapsed


def main():
    print(f"CPU seconds on {platform.machine()} with {os.cpu_count()} cores; for one year, the mean of three runs.\n")
    print("| Three limits a row | 1 year | 10 years | Ratio |\n|---|---:|---:|---:|")
    with tempfile.TemporaryDirectory() as folder:
        sources, night = forms(1, Path(folder))
        one = {name: sum(seconds(source, night) for _ in range(3)) / 3 for name, source in sources.items()}
        sources, night = forms(10, Path(folder))
        for name, source in sources.items():
            ten = seconds(source, night)
            print(f"| {name} | {one[name]:.2f} | {ten:.1f} | {ten / one[name]:.1f} |")


if __name__ == "__main__":
    main()
