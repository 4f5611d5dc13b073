import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest

import mmdp_gym as m
from mmdp_gym.files.versions import version_of_plan
from mmdp_gym.planners import CMDP, LDDGAPS, Arbiter, ColumnGeneration, Dynamic, Planner, Unconstrained

LAMP = m.AgentModel(np.ones((1, 2, 1)), [[0, 1]], [[0, 1]])
PROBLEM = m.Problem([LAMP] * 2, 2, [m.Instantaneous("power", 1)])
PROMISES = [
    (ColumnGeneration(), m.Guarantee("mean use <= limit")),
    (CMDP(), m.Guarantee("mean use <= limit")),
    (LDDGAPS(), m.Guarantee("no violation")),
    (Dynamic(0.1, joint=True), m.Guarantee("within alpha", 0.1, joint=True)),
    (Unconstrained(), None),
]


def promises(*entrants):
    rows = m.compare(PROBLEM, dict(enumerate(entrants)), episodes=10).rows
    return [row["promise"] for row in rows]


@pytest.mark.parametrize(("planner", "guarantee"), PROMISES)
@pytest.mark.parametrize("name", ["mine", "cg", "arbiter"])
def test_a_guarantee_outlives_the_name_and_the_note_in_memory_files_and_pickles(planner, guarantee, name, tmp_path):
    plan = replace(planner.plan(PROBLEM), planner=name, note="its step 0 is step 7 of the episode")
    plan.save(tmp_path / "plan")
    for copy in plan, m.load_plan(tmp_path / "plan"), pickle.loads(pickle.dumps(plan)):
        assert copy.guarantee == guarantee
        assert copy.first_step == 0
        assert promises(copy) == [str(guarantee.promise) if guarantee else None]


@pytest.mark.parametrize(("planner", "guarantee"), PROMISES)
def test_plans_of_the_built_in_planners_keep_the_oldest_format(planner, guarantee):
    assert version_of_plan(planner.plan(PROBLEM)) == 1


def test_the_first_step_is_saved(tmp_path):
    replace(Unconstrained().plan(PROBLEM), first_step=5).save(tmp_path / "plan")
    assert m.load_plan(tmp_path / "plan").first_step == 5


def test_a_pickle_without_the_new_fields_gets_them_from_its_name_and_note():
    plan = replace(ColumnGeneration().plan(PROBLEM), note="its step 0 is step 3 of the episode")
    for name in "guarantee", "first_step", "_implied":
        del vars(plan)[name]
    loaded = pickle.loads(pickle.dumps(plan))
    assert (loaded.guarantee, loaded.first_step) == (m.Guarantee("mean use <= limit"), 3)


def test_a_guarantee_that_follows_from_alpha_goes_with_it():
    plan = Dynamic(0.1).plan(PROBLEM)
    assert replace(plan, alpha=0.2).guarantee.alpha == 0.2
    assert replace(plan, alpha=None).guarantee is None
    assert m.Plan(plan.policies, "mine", plan.status, guarantee=plan.guarantee).guarantee == plan.guarantee


@pytest.mark.parametrize("guarantee", [m.Guarantee("no violation"), m.Guarantee("within alpha", 0.3, joint=True)])
@pytest.mark.parametrize(("action", "kept"), [(0, True), (1, False)])
def test_an_own_planner_states_its_guarantee_and_is_held_to_it(guarantee, action, kept):
    @dataclass(frozen=True)
    class Always(Planner):
        def _plan(self, problem, clock):
            policies = m.Policies.from_tables(problem, problem.type_of, [np.full((2, 1), action)])
            return m.Plan(policies, self.name, m.Status.CONVERGED, guarantee=guarantee)

    (row,) = m.compare(PROBLEM, {"own": Always()}, episodes=10).rows
    assert (row["promise"], row["alpha"], row["kept"]) == (guarantee.promise, guarantee.alpha, kept)


def test_the_arbiter_promises_only_what_the_agents_can_keep():
    assert promises(replace(Arbiter().plan(PROBLEM), planner="mine", note="a remark")) == ["no violation"]
    pump = m.AgentModel(np.full((2, 1, 2), 0.5), [[0], [0]], [[0], [1]], [0.5, 0.5])  # it cannot abstain
    assert Arbiter().plan(m.Problem([pump] * 3, 2, [m.Instantaneous("power", 2)])).guarantee is None


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["within alfa", 0.1], "did you mean 'within alpha'"),
        (["within alpha"], "needs an alpha"),
        (["within alpha", 2], "alpha must be a number"),
        (["no violation", 0.1], "takes no alpha"),
    ],
)
def test_a_guarantee_that_means_nothing_is_refused(arguments, cause):
    with pytest.raises(m.InputError, match=cause):
        m.Guarantee(*arguments)
