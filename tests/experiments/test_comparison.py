"""`mmdp_gym.compare`. Two lamps burn for two steps, and each earns 1 a step; the limit is one lamp at a time."""

import re
import sys
from dataclasses import dataclass
from xml.etree import ElementTree

import gymnasium as gym
import numpy as np
import pytest

import mmdp_gym
from mmdp_gym import AgentModel, Budget, InputError, Instantaneous, Plan, Problem, Status, Uncertain
from mmdp_gym.envs import make_problem
from mmdp_gym.experiments.comparison import compare
from mmdp_gym.experiments.evaluation import default_episodes
from mmdp_gym.experiments.plots.canvas import styles
from mmdp_gym.experiments.result import Result
from mmdp_gym.experiments.result_table import ResultTable
from mmdp_gym.planners import ColumnGeneration, Dynamic, Planner, Random, Unconstrained
from mmdp_gym.planners.chance.incumbent import SearchFailedError

LAMP = AgentModel(np.ones((1, 2, 1)), [[0, 1]], [[0, 1]])
LAMPS = Problem([LAMP] * 2, 2, [Instantaneous("power", 1)])


def first_only(observation):
    return [1, 0]


def cells(table, label):
    """The last row of this label, since the heading starts with "planner" too."""
    return [re.split(" {2,}", line)[1:] for line in str(table).splitlines() if line.startswith(f"{label}  ")][-1]


def test_planners_plans_and_functions_share_one_table():
    entrants = {"planner": ColumnGeneration(), "plan": Random().plan(LAMPS), "function": first_only}
    result = compare(LAMPS, entrants, episodes=50)
    planner, plan, function = result.rows
    assert [row["planner"] for row in result.rows] == list(entrants)
    assert list(planner) == list(plan) == list(function)
    assert [row["decentralised"] for row in result.rows] == [True, True, False]
    assert (planner["expected_value"], planner["gap"]) == pytest.approx((2, 0), abs=1e-6)
    assert (plan["max_violation_probability"], plan["any_violation_bound"], plan["gap"]) == (0.25, 0.5, None)
    assert (function["status"], function["mean_return"], function["any_violation_frequency"]) == ("measured", 2, 0)
    assert (list(result.plans), list(result.reports)) == (["planner", "plan"], list(entrants))
    assert cells(result, "function") == ["~2", "0", "none", "~0", "~0", "-", "no"]
    assert cells(result, "planner")[:2] + cells(result, "planner")[-2:] == ["2", "mean use <= limit", "yes", "yes"]


def test_all_entrants_play_the_same_episodes():
    problem = make_problem("lottery", n_agents=3)
    plan = Unconstrained().plan(problem)

    def same_policy(observation):
        agents = [plan.policy(agent, np.random.default_rng(0)) for agent in range(3)]
        return [
            agent.act(int(observation["time"]), int(s)) for agent, s in zip(agents, observation["states"], strict=True)
        ]

    returns = [row["mean_return"] for row in compare(problem, {"a": plan, "b": same_policy}, 200, seed=3).rows]
    assert returns == pytest.approx([mmdp_gym.evaluate(plan, episodes=200, seed=3).mean_return] * 2)
    assert returns[0] != compare(problem, {"a": plan}, 200, seed=4).rows[0]["mean_return"]


def test_a_function_lowers_the_default_episodes_of_every_row():
    long_night = Problem([LAMP] * 2, 500, [Instantaneous("power", 1)])
    rows = compare(long_night, {"random": Random(), "broken": lambda _: 1 / 0}).rows
    assert (rows[0]["episodes"], default_episodes(long_night)) == (200, 20_000)


def test_episodes_run_in_an_env_with_its_wrappers():
    env = gym.wrappers.TransformReward(gym.make("mmdp_gym/Problem-v0", problem=LAMPS), lambda reward: 10 * reward)
    result = compare(env, {"all": Unconstrained(), "mine": first_only}, episodes=3)
    assert [row["mean_return"] for row in result.rows] == [40, 20]


@dataclass(frozen=True)
class Forgetful(Planner):
    def _plan(self, problem, clock):
        Random().plan(problem)


@pytest.mark.parametrize(
    ("entrant", "cause"),
    [
        (lambda _: 1 / 0, "ZeroDivisionError"),
        (lambda _: sys.exit(3), "SystemExit"),
        (lambda _: [1, 0, 0], "2 whole numbers"),
        (42, "int"),
        (Dynamic, "give an instance"),
        (Forgetful(), "returned a NoneType"),
        (Random().plan(Problem([LAMP], 2, LAMPS.resources)), "the plan is for 1 agent"),
    ],
)
def test_a_failure_costs_only_its_row(entrant, cause):
    result = compare(LAMPS, {"bad": entrant, "good": first_only}, episodes=2)
    bad, good = result.rows
    assert (bad["status"], good["mean_return"]) == ("failed", 2)
    assert cause in bad["note"]
    assert cause in " ".join(str(result).split())


def test_an_infeasible_problem_is_only_a_row_too():
    result = compare(LAMPS.with_resources([Instantaneous("power", -1)]), {"cg": ColumnGeneration()})
    assert result.rows[0]["status"] == "infeasible"
    with pytest.raises(InputError, match="nothing to plot"):
        result.plot()


def test_a_failed_search_is_not_called_infeasible():
    class Searcher(Planner):
        def _plan(self, problem, clock):
            raise SearchFailedError("none was found")

    assert compare(LAMPS, {"mine": Searcher()}).rows[0]["status"] == "no plan"


@pytest.mark.parametrize(("alpha", "warned"), [(0.25, False), (0.24, True)])
def test_a_risk_over_the_entrant_s_own_alpha_is_pointed_out(alpha, warned):
    plan = Plan(Random().plan(LAMPS).policies, "mine", Status.CONVERGED, alpha=alpha)
    assert ("mine: its risk is over its alpha" in str(compare(LAMPS, {"mine": plan}, episodes=1))) == warned


@dataclass(frozen=True)
class Optimist(Planner):
    def _plan(self, problem, clock):
        return Dynamic().plan(problem.with_resources([Instantaneous("power", 2)]))


@pytest.mark.parametrize("planned_ahead", [False, True])
def test_a_plan_for_other_limits_is_judged_by_these(planned_ahead):
    (row,) = compare(LAMPS, {"mine": Optimist().plan(LAMPS) if planned_ahead else Optimist()}, episodes=5).rows
    assert (row["max_violation_probability"], row["max_violation_frequency"]) == (1, 1)
    assert (row["alpha"], row["bound"]) == (None, None)


def test_a_planner_may_return_a_function():
    class Trainer(Planner):
        makes_plan = False

        def _plan(self, problem, clock):
            return first_only

    (row,) = compare(LAMPS, {"mine": Trainer()}, episodes=2).rows
    assert (row["mean_return"], row["decentralised"], row["expected_value"], Trainer.name) == (
        2,
        False,
        None,
        "Trainer",
    )


def test_a_users_planner_runs_once_and_on_the_real_problem():
    seen = []

    class Watched(Dynamic):
        def _plan(self, problem, clock):
            seen.append(problem)
            return super()._plan(problem, clock)

    compare(LAMPS, {"mine": Watched()}, episodes=1)
    assert seen == [LAMPS]


def test_one_bad_day_counts_once_in_the_joint_bound():
    days = LAMPS.with_resources([Uncertain("power", [[2, 2], [1, 1]], weights=[0.9, 0.1])])
    (row,) = compare(days, {"always": Unconstrained()}, episodes=1).rows
    assert (row["max_violation_probability"], row["any_violation_bound"]) == pytest.approx((0.1, 0.1))


def test_the_proven_gap_and_mixed_alphas_are_shown():
    policies = Random().plan(LAMPS).policies
    plans = {
        "a": Plan(policies, "a", Status.CONVERGED, bound=2.5, alpha=0.5, joint=True),
        "b": Plan(policies, "b", Status.CONVERGED, alpha=0.5),
    }
    result = compare(LAMPS, plans, episodes=1)
    assert [cells(result, label)[:2] for label in "ab"] == [["2", "any limit <= 0.5"], ["2", "each limit <= 0.5"]]
    assert [cells(result.details(), label)[5:7] for label in "ab"] == [["converged", "20.0%"], ["converged", "-"]]
    assert "converged" not in str(result)


def test_a_notebook_gets_a_table_with_labels_as_text():
    page = compare(LAMPS, {"<b>&": first_only}, episodes=1)._repr_html_().replace("<br>", "")
    cells = [cell.text for cell in ElementTree.fromstring(f"<div>{page}</div>").iter("td")]
    assert cells[:3] == ["<b>&", "~2", "-"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((LAMPS, [first_only]), "must be a dict"),
        ((LAMPS, {}), "must be a dict"),
        ((LAMPS, {"a": first_only}, 0), "episodes"),
        ((LAMPS, {"a": first_only}, 10**12), "episodes is too large"),
        ((LAMPS, {"a": first_only}, 1, -1), "seed"),
        (("tcl", {"a": first_only}), "Problem"),
    ],
)
def test_bad_arguments_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        compare(*arguments)


def test_any_number_of_entrants_look_different():
    series = [("a", "dynamic"), ("b", "dynamic"), *((f"mine {index}", "") for index in range(50))]
    looks = [tuple(style.values()) for style in styles(series).values()]
    assert len(set(looks)) == len(series)
    assert looks[0] == tuple(styles([("other", "cg"), ("a", "dynamic")])["a"].values())


def test_the_plot_shows_every_scenario_and_negative_use(tmp_path):
    battery = AgentModel(np.ones((1, 2, 1)), [[0, 1]], [[[0, 0], [-3, -3]]])
    problem = Problem([battery], 2, [Uncertain("power", [[-5, 1], [2, 7]]), Budget("energy", 0.1)])
    result = compare(problem, {f"mine {index}": lambda _: [1] for index in range(25)}, episodes=1)
    _, power, energy = result.plot(tmp_path / "plot.png").axes
    assert power.get_ylim()[0] < -5 < 7 < power.get_ylim()[1]
    assert energy.get_ylim()[0] < -6
    assert list(energy.lines[0].get_ydata()) == [-3, -6]
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(InputError, match=r"must end in \.png"):
        result.plot(tmp_path / "plot")


@pytest.mark.parametrize(
    ("joint", "bound", "shown"), [(True, 0.04, "<=0.0400"), (True, 0.06, "~0.0300"), (False, 0.06, "~0.0300")]
)
def test_a_kept_promise_stands_beside_the_figure_that_shows_it(joint, bound, shown):
    row = Result("mine", status="converged", alpha=0.05, joint=joint).row() | {"promise": "within alpha", "kept": True}
    row |= {"expected_value": 1.0, "episodes": 10_000, "probability_is_exact": False, "any_violation_bound": bound}
    row |= {"max_violation_probability": 0.01 if joint else bound, "max_violation_estimate": 0.03}
    table = ResultTable("", [Result.from_row(row | {"any_violation_frequency": 0.03})]).as_text()
    *_, worst, any_limit, kept = next(line for line in table.splitlines() if line.startswith("mine")).split()
    assert (any_limit if joint else worst, kept) == (shown, "yes")
