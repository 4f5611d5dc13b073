"""The constants of Direct's searches. `benchmarks/ablation.py` measures what the main ones are worth."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Schedule(NamedTuple):
    """How a run of annealing begins. No one choice suits all problems, so restarts vary it.

    Attributes:
        softness: the width of a limit's soft foot, in typical amounts.
        noise: the deviation of the logarithm of each agent's prices.
        loose_risk: the risk to aim at first. Above 1, limits are broken as freely as in expectation.
        ramp: each typical amount over a limit costs this many times as much as breaking it. Risk alone is flat up
            there, and the agents would give up on one limit and crowd into it.
    """

    softness: float = 0.7
    noise: float = 0.25
    loose_risk: float = 0.4
    ramp: float = 5.0


@dataclass(frozen=True)
class Effort:
    """How readily Direct does without a search.

    Attributes:
        least_gain: a search goes on only if it might add this share to the best value.
        costly_gap: a costly step is taken only if the gap is wider than this.
        trial_steps: LDD+GAPS takes so many steps before its progress is judged.
        steps_at_a_time: the most that it takes before it learns what the others have found.
        first_stage_gain: it counts on this share of the gap from the exchanges that end its first stage.
        most_steps: after so many it ends with those exchanges. The first stage takes about 25.
        minor_work: the most for a step of Dynamic's search, where that is unlikely to add much.
    """

    least_gain: float
    costly_gap: float
    trial_steps: int
    steps_at_a_time: int
    first_stage_gain: float
    most_steps: float
    minor_work: float


@dataclass(frozen=True)
class GraphSettings:
    """Of the graphs and their grids."""

    max_graph_entries: float = 2e7
    """Transitions, and amounts of use. They take about 50 bytes each while the graphs are built."""
    entries_per_second: float = 3e6
    """Of a time limit, the most of those for each second. Building them then takes less than half of it."""
    exact_totals: int = 2048
    """The most totals of a budget that are told apart for one type, if they are exact."""
    rounded_totals: int = 256
    """And about this many if they are rounded up."""
    max_round_work: float = 3e8
    """A team whose round of turns takes more is not annealed."""
    grid_work: float = 4e7
    """For a round's convolutions on the fine grid. It bounds their memory too."""
    grid_share: float = 0.01
    """Of a time limit, the most for the same."""
    exact_grid_worth: float = 3.0
    """An exact grid may take this many times as much, since rounding up spoils the totals that just fit."""
    coarse_grid_work: float = 2e5
    """The coarse grid has as many levels as this allows, within `coarse_levels`."""
    coarse_levels: tuple[int, int] = (6, 64)
    """The least and the most for a typical amount."""
    fine_levels: tuple[int, int] = (256, 4096)
    """The most for a typical amount: if the fine grid is rounded, and if it is exact."""


@dataclass(frozen=True)
class AnnealingSettings:
    """Of annealing and its restarts."""

    rounds: tuple[int, int] = (30, 300)
    """Of the first run, and the most for a restart."""
    batch_work: float = 1e7
    max_batch: int = 30
    """Between two looks at the clock there are as many rounds as that work allows, up to this number."""
    run_work: float = 1.2e9
    """A restart has as many rounds as this allows."""
    restart_work: float = 2.4e9
    """There are as many restarts as this allows, by default."""
    max_restarts: int = 24
    most_cores: int = 4
    """Under a time limit, there are that many restarts for each of up to this many cores."""
    schedules: tuple[Schedule, ...] = (
        Schedule(),
        Schedule(softness=0.2, noise=0.4, ramp=1.5),
        Schedule(softness=0.3, loose_risk=2.0),
    )
    """Of the first runs."""
    variation: float = 0.3
    """Later runs take the best schedule so far, with errors of this size in the logarithm of each figure."""
    reheating_point: float = 0.25
    """Every other one of them begins from the best plan so far, at this share of that plan's schedule."""
    reheating_gain: float = 0.02
    """But not if mixing adds more than this share of the value: it does best on starts that differ."""
    agreement: float = 0.003
    """The restarts end once the best three results are within this share of each other. Reheated runs
    tend to agree in any case, and count only once they are mixed."""
    last_softness: float = 0.01
    hardening: float = 0.7
    """While the plan settles, each round multiplies the softness by this."""
    min_price: float = 0.3
    """No limit's alpha costs less than this share of the mean. A slack limit would become free, and be crowded next."""
    loose_share: float = 0.85
    """The share of the rounds after which the aim is alpha itself."""
    first_paces: tuple[float, ...] = tuple(np.linspace(1, 0.4, 10))
    """The most that each of the first rounds changes the logarithm of a price, to find its size."""
    price_rise: float = 0.6
    """The same for later rounds, upwards."""
    price_fall: float = 0.3
    """Prices fall more slowly, since a risk of 0 says nothing about how far off they are."""
    last_pace: float = 0.5
    """By the last round, both have shrunk to this share."""
    max_settling_rounds: int = 60
    first_nudge: float = 0.05
    """While the plan settles, the first rise in the logarithm of a price whose risk is over alpha."""
    nudge_growth: float = 1.5
    max_lag: float = 0.1
    """Under a time limit, a run skips ahead once it is behind by this share of its rounds."""
    settling_share: float = 0.3
    """Of a run's time, the part that is kept for settling."""
    max_given_up: float = 0.9
    """The part of a joint alpha that may go to scenarios which are given up whole."""


@dataclass(frozen=True)
class MixingSettings:
    """Of the sequential LP."""

    max_mixed_constraints: int = 500
    """With more constraints at risk, a step's LP is too slow."""
    mixing_work: float = 1.2e9
    """A run takes at most as many long steps as this allows, up to `long_steps`."""
    long_steps: int = 200
    costly_runs: int = 2
    """Unless runs are cheap, at most this many go side by side. Their results often make further ones needless."""
    window: int = 10
    stall: float = 2e-4
    """The long steps end once a window of them gains less than this share of the gap."""
    windows_to_catch_up: float = 10
    """Or once so many more such windows would not reach the best plan."""
    mixing_optimism: float = 1.5
    """A plan is mixed if this multiple of the most that mixing has added so far would make it the best."""
    long_step: float = 0.9
    """The share of each weight that a long step may move."""
    short_steps: tuple[float, ...] = tuple(np.geomspace(0.5, 1e-3, 12))
    tries_per_step: int = 4
    """A short step is repeated up to this often, until the plan is close enough to alpha for a shorter one."""
    max_lp_failures: int = 3
    """A step whose LP fails leaves the plan as it was, so the next is likely to fail too."""
    price_memory: float = 0.7
    """How much of a step's prices carries over to the next."""
    breach_penalty: float = 10.0
    """The price of breaking a row of the LP by one unit, as a multiple of the value that the limits cost."""
    light_column: float = 0.05
    """A column lighter than this share of the step may leave at once; otherwise none ever would."""
    column_patience: int = 6
    """A column is dropped after so many steps without weight."""
    share_factors: tuple[float, ...] = (1 / 16, 1 / 2, 1, 2, 16)
    """The factors by which a full step may change a constraint's share of a joint alpha."""
    first_alpha_share: float = 0.05
    """Each constraint starts with the risk that it has, and this part of an equal share."""
    min_alpha_share: float = 1e-6
    """None falls below this part of an equal share, or it could never grow back."""
    cohorts: int = 64
    """Equal agents are dealt into about this many cohorts, since the best plan may well treat them differently."""
    cohorts_with_budgets: int = 16
    max_blocks: int = 256
    """Cohorts share their weights in about this many blocks, which fixes the LP's size however large the team."""


@dataclass(frozen=True)
class Settings:
    """Work is counted in numbers read, and an induction is the work of one best response for every type or agent."""

    # Which searches run

    work_per_second: float = 5e8
    """Turns work into an estimate of time."""
    timed: Effort = Effort(
        1e-4,
        costly_gap=0.005,
        trial_steps=4,
        steps_at_a_time=4,
        first_stage_gain=0.5,
        most_steps=np.inf,
        minor_work=np.inf,
    )
    untimed: Effort = Effort(
        1e-3, costly_gap=0.04, trial_steps=4, steps_at_a_time=10, first_stage_gain=0.15, most_steps=50, minor_work=2.5e8
    )
    quick: Effort = Effort(
        1e-2, costly_gap=0.06, trial_steps=1, steps_at_a_time=1, first_stage_gain=0.15, most_steps=4, minor_work=1e8
    )
    """With `restarts=0`."""
    cheap_work: float = 1e8
    """If a run of mixing takes less, every search's plan is mixed, however poor."""
    costly_work: float = 2.5e8
    small_team_work: float = 3e5
    """On a smaller team, all searches but annealing spend most of their time in Python."""
    hurried_share: float = 0.4
    """Annealing and mixing can make do with this share of their work."""
    max_seconds: float = 30.0
    """Without a time limit, the most for a search that does not hold the best plan."""
    margin_of_gap: float = 0.2
    margin_of_value: float = 0.06
    """A search may yet win by chance if it trails by less than both these shares."""

    # Estimates of work

    solve_inductions: float = 10
    row_work: float = 5e3
    """A solve in expectation takes those inductions, and this for each pair of constraints."""
    first_inductions: float = 2.5
    grant_work: float = 60
    """The first preallocation takes those inductions, and this for each agent, step and resource."""
    graph_inductions: float = 30
    """To build the graphs."""
    round_overhead: float = 1e5
    """What a round of turns takes however small the team."""
    entry_work: float = 500
    """For each entry of the LP in a step of mixing."""

    # LDD+GAPS

    large_team_work: float = 1e7
    trial_factor: float = 100.0
    """Without a time limit, the trial on a larger team ends once it is this many gaps from the bound."""
    optimism: float = 3.0
    """After its trial it counts on adding this multiple of what it gained in its last `recent_steps`."""
    recent_steps: int = 3
    margin_per_stage: float = 0.3
    """After its first stage it also counts on the margin, which each stage multiplies by this."""
    proven_grants: int = 40
    """With at most this many grants, one per agent, step and resource, HiGHS finds the best preallocation."""
    max_grants: int = 6_000_000
    """About 1.5 GB."""

    graph: GraphSettings = GraphSettings()
    annealing: AnnealingSettings = AnnealingSettings()
    mixing: MixingSettings = MixingSettings()
