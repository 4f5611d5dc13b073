"""The time and memory that `fit_sessions` takes for a made-up year in quarter-hours, with stated departures.

python benchmarks/sessions.py [STATIONS ...]

Each size runs in a process of its own, whose peak memory includes Python and the libraries.
"""

import csv
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import peak_megabytes

from mmdp_gym.envs import fit_sessions

DAYS = 365
DAYS_BUILT = 6
CHARGER_KW = 7


def write_year(path, n_stations):
    """Every station has a car on every day, which arrives in the morning and stays for 4 to 10 hours."""
    rng = np.random.default_rng(0)
    midnights = np.datetime64("2026-01-01T00:00:00") + np.arange(DAYS) * 86_400
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["station", "arrival", "departure", "kwh", "stated departure"])
        for station in range(n_stations):
            arrival = midnights + rng.integers(6 * 3600, 11 * 3600, DAYS)
            stay = rng.integers(4 * 3600, 10 * 3600, DAYS)
            kwh = (rng.uniform(0.05, 0.9, DAYS) * CHARGER_KW * stay / 3600).round(2)
            stated = arrival + stay + rng.integers(-3600, 3600, DAYS)
            writer.writerows(zip([station] * DAYS, arrival, arrival + stay, kwh, stated, strict=True))


def measure(path, n_stations):
    start = time.process_time()
    _, days = fit_sessions(path, limit=2 * n_stations, charger_kw=CHARGER_KW, step_minutes=15)
    cells = [n_stations, f"{time.process_time() - start:.1f}", f"{peak_megabytes():.0f}"]
    start = time.process_time()
    for day in days[:DAYS_BUILT]:
        assert day.tables.reward.any()
    cells += [f"{(time.process_time() - start) / DAYS_BUILT:.2f}", f"{peak_megabytes():.0f}"]
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def main(sizes):
    print("| Stations | CPU seconds to fit | MB | CPU seconds to build a day | MB with days |\n|" + "---:|" * 5)
    for n_stations in sizes:
        with tempfile.TemporaryDirectory() as folder:
            write_year(path := Path(folder, "sessions.csv"), n_stations)
            subprocess.run([sys.executable, __file__, "--measure", path, str(n_stations)], check=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(sys.argv[2], int(sys.argv[3]))
    else:
        main([int(size) for size in sys.argv[1:]] or [50, 500])
