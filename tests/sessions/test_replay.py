"""Exported policies, run on the raw rows of messy tables in continuous time, against what the recorded days say.

The chargers and the car park here use the standard library alone, and know only the exported files and the manual.
"""

import csv
import random
import re
from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import mmdp_gym
from mmdp_gym.envs import fit_sessions
from mmdp_gym.planners import Direct
from mmdp_gym.plans.policies import Policies
from session_support import plan_of

pytestmark = pytest.mark.filterwarnings("ignore:.*(energy is left out|cars are still plugged in|charger_kw allows)")

HOUR = 3600
KW = {"A": 7, "B": 7, "C": 11, "rapid": 22}
PORTS = {"A": 1, "B": 2, "C": 1, "rapid": 1}
STATE = re.compile(r"needs (up to|more than) (\S+) kWh[a-z ]*(?:, leaves (before|from) (\d\d):(\d\d)(?:([+-]\d+)d)?)?")


@dataclass(frozen=True)
class Site:
    zone: ZoneInfo
    first_date: date
    n_days: int
    start: time
    steps: int
    step_minutes: int
    limit: float = 20

    def start_of(self, day):
        return datetime.combine(day, self.start, self.zone).timestamp()

    def fit(self, path, **options):
        end = datetime.combine(self.first_date, self.start) + timedelta(minutes=self.steps * self.step_minutes)
        window = {"start": self.start, "end": end.time(), "step_minutes": self.step_minutes, "zone": self.zone}
        return fit_sessions(path, limit=self.limit, skip_invalid=True, **window, **options)


def random_site(rng, n_days):
    """Its clocks change on its fifth day."""
    zone, change = rng.choice(
        [
            ("Europe/Berlin", date(2026, 3, 29)),
            ("Europe/Berlin", date(2026, 10, 25)),
            ("America/Los_Angeles", date(2026, 3, 8)),
            ("America/Los_Angeles", date(2026, 11, 1)),
        ]
    )
    start, steps, step_minutes = rng.choice([(0, 24, 60), (12, 12, 120), (18, 14, 60), (7, 8, 30), (22, 9, 40)])
    return Site(ZoneInfo(zone), change - timedelta(4), n_days, time(start), steps, step_minutes)


def write_messy_table(path, site, rng):
    """Stays of minutes and of days, any need, and every kind of row that may be skipped. Returns the table's kWh."""
    shown_in = rng.choice([UTC, site.zone])
    rows = []
    for station in (station for station, count in PORTS.items() for _ in range(count)):
        now = site.start_of(site.first_date)
        while now < site.start_of(site.first_date + timedelta(site.n_days)):
            gap = rng.choice([0, rng.randrange(12 * HOUR), rng.randrange(30 * HOUR)])
            arrival = now + gap
            if PORTS[station] == 1 and rng.random() < 0.1:
                arrival = now - rng.randrange(1, 60)
            now = arrival + rng.choice([600 + rng.randrange(hours * HOUR) for hours in (1, 6, 6, 14, 14, 60)])
            kwh = round(KW[station] * (now - arrival) / HOUR * rng.choice([0, 0.1, 0.3, 0.6, 0.9, 2]), 3)
            stated = rng.choice([None, now + rng.randrange(-3 * HOUR, 3 * HOUR)])
            rows.append([station, arrival, now, kwh, stated])
            if rng.random() < 0.15:
                rows.append(rng.choice([rows[-1], [station, now, None, 3, None], [station, arrival, now, -1, None]]))
    rng.shuffle(rows)
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["station", "arrival", "departure", "kwh", "stated departure"])
        for station, *cells in rows:
            arrival, departure, stated = (
                cell and datetime.fromtimestamp(cell, shown_in) for cell in np.take(cells, [0, 1, 3])
            )
            writer.writerow([station, arrival, departure, cells[2], stated])
    return sum(row[3] for row in rows)


@dataclass
class Car:
    arrival: float
    departure: float
    need: float
    stated: datetime | None
    episode: date | None = None
    """The first in which it was there at the start of a step."""
    keeps_top_state: bool = False


def cars_by_port(path, site, ports):
    with path.open(newline="") as file:
        rows = {tuple(row) for row in list(csv.reader(file))[1:] if row[2] and float(row[3]) >= 0}
    cars = defaultdict(list)
    for station, *times, kwh, stated in sorted(rows, key=lambda row: list(map(datetime.fromisoformat, row[1:3]))):
        arrival, departure = (datetime.fromisoformat(text).timestamp() for text in times)
        names = [station] if ports[station] == 1 else [f"{station} port {n + 1}" for n in range(ports[station])]
        port = next((name for name in names if not cars[name] or cars[name][-1].departure <= arrival), names[0])
        if cars[port]:  # whatever its row says, the last car has gone
            cars[port][-1].departure = min(cars[port][-1].departure, arrival)
        stated = datetime.fromisoformat(stated).astimezone(site.zone).replace(tzinfo=None) if stated else None
        cars[port].append(Car(arrival, departure, float(kwh), stated))
    return cars


class Charger:
    def __init__(self, rows):
        self.weights = {row["table"]: float(row["weight"]) for row in rows}
        self.chances = defaultdict(float)
        for row in (row for row in rows if row["action_name"] == "charge"):
            self.chances[row["table"], int(row["step"]), row["state_name"]] = float(row["probability"])
        self.states = [
            match for name in dict.fromkeys(row["state_name"] for row in rows) if (match := STATE.match(name))
        ]

    def state_of(self, car, day):
        """The first that fits."""
        for state in self.states:
            kind, kwh, side, hour, minute, days = state.groups()
            fits_need = kind == "more than" or (car.need <= float(kwh) + 1e-6 and not car.keeps_top_state)
            if side == "before":
                deadline = datetime.combine(day + timedelta(int(days or 0)), time(int(hour), int(minute)))
                fits_need = fits_need and car.stated is not None and car.stated < deadline
            if fits_need:
                return state.string
        raise AssertionError(f"no state fits {car}")


def chargers_of(plan, folder):
    mmdp_gym.files.export_policies(plan, folder / "policies.csv")
    rows = defaultdict(list)
    with (folder / "policies.csv").open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            rows[row["agent_name"]].append(row)
    return {name: Charger(own) for name, own in rows.items()}


def replay(chargers, path, site, rng, *, kw=KW, ports=PORTS, remembers=True):
    """By date: each step's highest power, the kWh delivered, and whether a car had stayed on from an earlier episode.

    A charger that `remembers` keeps a car in the top state, as the manual asks. Others go by the present need alone.
    """
    cars, results = cars_by_port(path, site, ports), {}
    for day in (site.first_date + timedelta(number) for number in range(-1, site.n_days + 6)):
        tables = {name: rng.choices(list(each.weights), each.weights.values())[0] for name, each in chargers.items()}
        peaks, delivered, has_stayed_on = [0] * site.steps, 0, False
        for step in range(site.steps):
            now = site.start_of(day) + 60 * site.step_minutes * step
            step_end = min(now + 60 * site.step_minutes, site.start_of(day + timedelta(1)))
            flows = []
            for port, own in cars.items() if now < step_end else ():
                car = next((car for car in own if car.arrival <= now < car.departure), None)
                if car is None:
                    continue
                results.setdefault(day)
                car.episode = car.episode or day
                has_stayed_on |= car.episode != day
                if car.need < 1e-9:
                    continue
                car.keeps_top_state |= remembers and car.episode != day
                state = chargers[port].state_of(car, day)
                car.keeps_top_state |= remembers and "more than" in state
                if rng.random() < chargers[port].chances[tables[port], step, state]:
                    power = kw[port.split()[0]]
                    stop = min(step_end, car.departure, now + HOUR * car.need / power)
                    flows.append((now, stop, power))
                    energy = min(power * (min(step_end, car.departure) - now) / HOUR, car.need)
                    car.need -= energy
                    delivered += energy
            for moment, *_ in flows:
                peaks[step] = max(peaks[step], sum(power for on, off, power in flows if on <= moment < off))
        if day in results:
            results[day] = np.array(peaks), delivered, has_stayed_on
    return results


@pytest.mark.parametrize("seed", range(12))
def test_recorded_days_bound_any_policy_and_the_account_adds_up(seed, tmp_path):
    rng = random.Random(seed)
    site = random_site(rng, n_days=12)
    kwh = write_messy_table(path := tmp_path / "sessions.csv", site, rng)
    problem, days = fit = site.fit(path, charger_kw=KW, ports=PORTS, first_days=2)

    account = fit.account
    assert account.kept.kwh + sum(share.kwh for share in account.left_out.values()) == pytest.approx(kwh)
    assert (
        account.kept.rows + sum(share.rows for share in account.left_out.values()) == path.read_text().count("\n") - 1
    )

    shape = (problem.n_agents, problem.horizon, problem.agents[0].n_states)
    for share in 0.5, 1:
        tables = (np.random.default_rng(seed).random(shape) < share).astype(int)
        plan = plan_of(Policies.from_tables(problem, range(problem.n_agents), list(tables)))
        real = replay(chargers_of(plan, tmp_path), path, site, rng)
        assert [day.date for day in days] == sorted(real)[2:]
        for day in days:
            peaks, delivered, has_stayed_on = real[day.date]
            recorded = plan.policies.on(day)
            assert mmdp_gym.exact_risk(plan, day).any_violation_bound >= (peaks > site.limit).any()
            assert (recorded.expected_use >= peaks).all()
            assert recorded.expected_value <= delivered + 1e-6
            assert has_stayed_on or recorded.expected_use.tolist() == peaks.tolist()
            assert (has_stayed_on and share < 1) or recorded.expected_value == pytest.approx(delivered)
    assert account.kept.kwh == pytest.approx(sum(delivered for _, delivered, _ in real.values()))


def check_evidence(plan, days, path, site, tmp_path, **options):
    """All days were held out. By Hoeffding's inequality, the margin is passed by chance less than once in 1,000."""
    chargers, rng, repeats = chargers_of(plan, tmp_path), random.Random(0), 20
    assert plan.calibration.days == len(days)
    for remembers in True, False:
        runs = [replay(chargers, path, site, rng, remembers=remembers, **options) for _ in range(repeats)]
        violated = [(run[day.date][0] > site.limit).any() for run in runs for day in days]
        assert np.mean(violated) <= plan.calibration.overloads + np.sqrt(np.log(1000) / 2 / len(violated))
        assert all(sum(delivered for _, delivered, _ in run.values()) > 0 for run in runs)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))])
def test_the_evidence_of_a_calibrated_plan_covers_its_exported_files(seed, tmp_path):
    rng = random.Random(seed)
    site = random_site(rng, n_days=32)
    write_messy_table(path := tmp_path / "sessions.csv", site, rng)
    problem, days = site.fit(path, charger_kw=KW, ports=PORTS)
    plan = mmdp_gym.calibrate(problem, days[:9], alpha=0.1)
    check_evidence(plan, days[:9], path, site, tmp_path)


def test_two_cars_that_stay_over_midnight_take_turns(tmp_path):
    site = Site(ZoneInfo("UTC"), date(2026, 1, 1), 40, time(0), 24, 60, limit=7)
    midnights = [datetime(2026, 1, 1, tzinfo=UTC) + timedelta(day) for day in range(site.n_days)]
    hours = [(station, 22, 31, 28) for station in "AB"] + [(station, 9, 19, 0) for station in "CD"]
    rows = [
        f"{station},{midnight + timedelta(hours=came)},{midnight + timedelta(hours=left)},{kwh},"
        for midnight in midnights
        for station, came, left, kwh in hours
    ]
    (path := tmp_path / "sessions.csv").write_text("\n".join(["station,arrival,departure,kwh,stated departure", *rows]))
    problem, days = site.fit(path, charger_kw=7)
    chargers = {"kw": dict.fromkeys("ABCD", 7), "ports": dict.fromkeys("ABCD", 1)}
    check_evidence(mmdp_gym.calibrate(problem, days[:19]), days[:19], path, site, tmp_path, **chargers)

    # The model knows of those cars too, so a planner's own promise covers them.
    plan = Direct(0.01, joint=True, restarts=0).plan(problem)
    nights = replay(chargers_of(plan, tmp_path), path, site, random.Random(0), remembers=False, **chargers)
    assert sum((peaks > 7).any() for peaks, _, _ in nights.values()) <= 3
