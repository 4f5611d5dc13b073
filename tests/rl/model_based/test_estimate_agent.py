"""Models from logged steps: against counts made by hand, and against the model that made the log."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from mmdp_gym import InputError
from mmdp_gym.rl import estimate_agent
from support import dense, random_agent

LOG = {
    "step": [0, 1, 2, 0, 1, 2],
    "state": [0, 0, 1, 0, 1, 0],
    "action": [1, 1, 0, 1, 0, 0],
    "next_state": [0, 1, 0, 1, 0, 0],
    "reward": [2, 2, -1, 2, -1, 0],
    "use": [3.7, 3.7, 0, 3.7, 0, 0],
}


def random_log(agent, horizon, episodes, rng):
    moves, rewards, use, allowed = dense(agent, horizon)

    def draw(chances):
        return (rng.exponential(size=chances.shape) / np.maximum(chances, 1e-300)).argmin(axis=1)

    state, rows = draw(np.tile(agent.initial_distribution, (episodes, 1))), []
    for t in range(horizon):
        action = draw(allowed[t, state])
        after = draw(moves[t, state, action])
        row = np.full(episodes, t), state, action, after, rewards[t, state, action], use[t, state, action]
        rows.append((*row, allowed[t, state]))
        state = after
    return dict(zip([*LOG, "allowed"], map(np.concatenate, zip(*rows, strict=True)), strict=True))


def test_it_counts_and_forbids_what_it_never_saw():
    agent = estimate_agent(LOG)
    assert agent.allowed.tolist() == [[True, True], [True, False]]
    np.testing.assert_allclose(agent.transitions.toarray()[agent.allowed], [[1, 0], [1 / 3, 2 / 3], [1, 0]])
    assert agent.rewards[agent.allowed].tolist() == [0, 2, -1]
    assert agent.consumption[agent.allowed].tolist() == [[0], [3.7], [0]]
    assert agent.initial_distribution.tolist() == [1, 0]


@pytest.mark.parametrize("seed", range(12))
def test_it_recovers_the_model_that_made_the_log(seed):
    rng, horizon = np.random.default_rng(seed), 3
    truth = random_agent(rng, horizon, 2, min_use=-2, free_action=False)
    log = random_log(truth, horizon, 20_000, rng)
    agent = estimate_agent(log, states=truth.n_states)
    visits = np.zeros((horizon, truth.n_states, truth.n_actions))
    np.add.at(visits, (log["step"], log["state"], log["action"]), 1)
    seen = visits >= 100
    (moves, *others), (true_moves, *true_others) = dense(agent, horizon), dense(truth, horizon)
    # Five standard errors of a frequency, which are at most 0.5 / sqrt(visits).
    assert (np.abs(moves - true_moves)[seen].max(axis=1) < 2.5 / np.sqrt(visits[seen])).all()
    for table, true_table in zip(others, true_others, strict=True):
        assert np.array_equal(table[seen], true_table[seen])
    assert not (others[2] & ~true_others[2])[seen.any(axis=2)].any()
    assert all(steps <= truth.time_axes()[table] for table, steps in agent.time_axes().items() if table != "allowed")


def test_noise_is_pooled_but_a_trend_is_not():
    rng, step = np.random.default_rng(0), np.tile(np.arange(4), 2000)
    action, zeros = rng.integers(2, size=len(step)), np.zeros(len(step))
    reward = action * step + rng.normal(size=len(step))
    log = {"step": step, "state": zeros, "action": action, "next_state": zeros, "reward": reward, "use": action}
    rewards = estimate_agent(log).rewards[:, 0]
    assert rewards[:, 0] == pytest.approx(reward[action == 0].mean())
    assert rewards[:, 1] == pytest.approx(range(4), abs=4 / np.sqrt(1000))


def test_a_step_without_data_is_like_the_nearest():
    log = {"step": [0, 3], "state": [0, 0], "action": [0, 1], "next_state": [0, 0], "reward": [1, 5], "use": [0, 1]}
    agent = estimate_agent(log | {"allowed": [[1, 0], [1, 1]]}, horizon=5)
    assert agent.allowed[:, 0, 1].tolist() == [False, False, True, True, True]
    assert estimate_agent(log | {"action": [0, 0]}, horizon=5).rewards.ravel().tolist() == [1, 1, 5, 5, 5]


def test_a_state_that_is_never_left_is_a_dead_end_unless_it_is_terminal():
    log = LOG | {"next_state": [0, 1, 2, 1, 0, 0], "use": [4, 4, 2, 4, 2, 1]}
    with pytest.warns(UserWarning, match="never leaves state 2"):
        agent = estimate_agent(log)
    assert (agent.rewards[2, 0], agent.consumption[2, 0, 0], agent.transitions.toarray()[2, 0, 2]) == (-1, 2, 1)
    agent = estimate_agent(log, terminal_states=[2])
    assert (agent.rewards[2, 0], agent.consumption[2, 0, 0], agent.allowed[2].tolist()) == (0, 0, [True, False])


def test_use_that_varies_is_warned_of():
    with pytest.warns(UserWarning, match="state 0, action 1.*understates risk"):
        estimate_agent(LOG | {"use": [3, 4, 0, 5, 0, 0]})


def test_names_and_several_resources_without_steps():
    states, actions = np.array(["warm", "cold"]), np.array(["off", "on"], dtype=object)
    log = {"state": states[LOG["state"]], "next_state": states[LOG["next_state"]], "action": actions[LOG["action"]]}
    log |= {"reward": LOG["reward"], "power": LOG["use"], "water": LOG["action"]}
    agent = estimate_agent(log, use=["power", "water"], initial_state="warm", name="boiler")
    assert (agent.name, agent.state_names, agent.action_names) == ("boiler", ("cold", "warm"), ("off", "on"))
    assert (agent.initial_distribution.tolist(), agent.consumption[1, 1].tolist()) == ([0, 1], [3.7, 1])
    in_order = estimate_agent(log, use="power", states=["warm", "cold"], initial_state=0)
    assert np.array_equal(in_order.transitions.toarray(), estimate_agent(LOG).transitions.toarray())


@pytest.mark.parametrize("table", [lambda log: pd.DataFrame(log, index=range(10, 16)), pl.DataFrame, pa.table])
def test_a_data_frame(table):
    log = LOG | {"allowed": [[True, state == 0] for state in LOG["state"]], "use": [4, 4, 0, 4, 0, 0]}
    assert estimate_agent(table(log)) == estimate_agent(log)


def test_a_file(tmp_path):
    frame = pd.DataFrame(LOG).assign(truncated=False)
    frame.to_csv(tmp_path / "log.zip", sep=";", decimal=",")
    frame.to_parquet(tmp_path / "log.parquet")
    assert estimate_agent(tmp_path / "log.zip") == estimate_agent(tmp_path / "log.parquet") == estimate_agent(LOG)


def test_a_file_is_read_as_a_sheet_is(tmp_path):
    text = "Step;State;Action;Next State;Reward (EUR);Use\n0;01;0;02;1,234;0\n1;02;0;01;2;0"
    (path := tmp_path / "log.csv").write_text(text)
    agent = estimate_agent(path, states=["01", "02", "03"])
    assert (agent.rewards[:2, 0].tolist(), agent.initial_distribution.tolist()) == ([1.234, 2], [1, 0, 0])
    path.write_text(text.replace("1,234", "1.234"))
    with pytest.raises(InputError, match=r"line 2, .* could mean 1\.234 or 1234"):
        estimate_agent(path)


def test_a_file_gets_no_state_from_an_odd_space_or_an_empty_cell(tmp_path):
    text = "step,state,action,next_state,reward,use\n0,at home,0,at\xa0home,1,0"
    (path := tmp_path / "log.csv").write_text(text, encoding="utf-8")
    assert estimate_agent(path).state_names == ("at home",)
    path.write_text(text.replace("at\xa0home", ""))
    with pytest.raises(InputError, match="line 2, column 'next_state': the cell is empty"):
        estimate_agent(path)


def test_other_columns_are_not_touched(tmp_path):
    np.savez(tmp_path / "log.npz", **LOG, info=[{}] * 6)
    with np.load(tmp_path / "log.npz") as log:
        assert estimate_agent(log) == estimate_agent({"return": pd.Series([3, 1]), **pd.DataFrame(LOG)})


def test_a_repeated_title_is_refused():
    with pytest.raises(InputError, match="two columns are named 'reward'"):
        estimate_agent(pd.DataFrame(LOG)[[*LOG, "reward"]])


TARIFF = pd.DataFrame({"episode": [0, 0, 1, 1], "step": [0, 1] * 2, "reward": [-9, -1] * 2})
TARIFF = TARIFF.assign(state=0, action=0, next_state=0, use=0)


@pytest.mark.parametrize("log", [TARIFF.set_index(["episode", "step"]), TARIFF.assign(step=TARIFF.step + 1)])
def test_steps_may_be_in_the_index_or_count_from_one(log):
    assert estimate_agent(log).rewards.ravel().tolist() == [-9, -1]


def test_steps_below_a_given_horizon_count_from_zero():
    log = TARIFF.assign(step=TARIFF.step + 1)
    assert estimate_agent(log, horizon=2).rewards.ravel().tolist() == [-9, -1]
    with pytest.warns(UserWarning, match="if they count from 1, subtract 1"):
        assert estimate_agent(log, horizon=3, initial_state=0).rewards.ravel().tolist() == [-9, -9, -1]


@pytest.mark.parametrize("table", [TARIFF, TARIFF.set_index(["episode", "step"])])
def test_series_in_a_dict_go_by_their_labels(table):
    assert estimate_agent(dict(table.items()) | {"reward": table.reward[::-1]}).rewards.ravel().tolist() == [-9, -1]
    with pytest.warns(UserWarning, match=r"labels of column 'use' .* paired by position"):
        agent = estimate_agent(dict(table.items()) | {"use": table.use.set_axis(list("abcd"))})
    assert agent.rewards.ravel().tolist() == [-9, -1]


def test_numbers_may_be_names():
    log = TARIFF.assign(state=[1, 2, 3, 3], next_state=[2, 3, 3, 3.0], reward=[10, 20, 30, 30])
    agent = estimate_agent(log, states=[1, 2, 3, 4], initial_state=2)
    assert (agent.state_names, agent.rewards[:3, 0].tolist()) == (("1", "2", "3", "4"), [10, 20, 30])
    assert agent.initial_distribution.tolist() == [0, 1, 0, 0]
    assert estimate_agent(LOG, states=["18", "19"]).rewards[1, 0] == -1


@pytest.mark.parametrize("actions", [None, [-1, 0, 1]])
def test_bins_keep_their_order_and_actions_their_sign(actions):
    bins = {name: pd.cut(values * 2, [0, 5, 10, 15]) for name, values in (("state", [6, 11]), ("next_state", [11, 6]))}
    agent = estimate_agent(TARIFF.assign(action=[-1, 0, 1, 0], **bins), actions=actions)
    assert (agent.state_names, agent.action_names) == (("(0, 5]", "(5, 10]", "(10, 15]"), ("-1", "0", "1"))
    assert agent.allowed[1:].tolist() == [[True, False, True], [False, True, False]]


def test_ordered_categories_keep_their_order():
    levels = pl.Series(["low", "high"] * 2, dtype=pl.Enum(["low", "high"]))
    log = pl.from_pandas(TARIFF).with_columns(state=levels, next_state=levels)
    for table in (log, log.to_pandas(), pa.table(log.to_pandas())):
        assert estimate_agent(table).state_names == ("low", "high")


def test_categories_that_arrow_holds_keep_their_order_and_unused_states():
    levels = pa.DictionaryArray.from_arrays([0, 2] * 2, ["low", "middle", "high"], ordered=True)
    log = pa.table(TARIFF.drop(columns=["state", "next_state"])).append_column("state", levels)
    backed = log.append_column("next_state", levels).to_pandas(types_mapper=pd.ArrowDtype)
    for table in (backed, dict(backed.items()), dict(TARIFF.items()) | {"state": levels, "next_state": levels}):
        agent = estimate_agent(table)
        assert (agent.state_names, agent.rewards[[0, 2], 0].tolist()) == (("low", "middle", "high"), [-9, -1])


JOB = TARIFF.assign(state=[0, 1] * 2, next_state=[1, 0] * 2, reward=[0, 1] * 2, terminated=[False, True] * 2)


@pytest.mark.parametrize("log", [JOB, JOB.drop(columns="step"), JOB.assign(next_state=[1, 2] * 2)])
def test_nothing_is_earned_after_the_end(log):
    agent = estimate_agent(log)
    assert agent.transitions.toarray()[:, 0].tolist() == [[0, 1, 0], [0, 0, 1], [0, 0, 1]]
    assert (agent.rewards.ravel().tolist(), agent.initial_distribution.tolist()) == ([0, 1, 0], [1, 0, 0])


@pytest.mark.parametrize("flag", ["truncated", "terminated"])
@pytest.mark.parametrize("last", [0, 1], ids=["reset", "move"])
def test_a_time_limit_is_no_end_and_its_reset_no_move(flag, last):
    log = LOG | {"state": [0, 1, 1] * 2, "next_state": [1, 1, last] * 2, "action": [0] * 6, "use": [0] * 6}
    agent = estimate_agent(log | {"reward": [0, 1, 2] * 2, flag: [False, False, True] * 2})
    assert agent.transitions.toarray()[:, 0].tolist() == [[0, 1], [0, 1]]
    assert agent.rewards[1:, 1, 0].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"reward": None, "rewards": LOG["reward"]}, {}, "'reward'.*did you mean 'rewards'"),
        ({"action": [0, 1]}, {}, "'action' has 2 rows, but column 'state' has 6"),
        ({"state": []}, {}, "no rows"),
        ({"reward": [0, 0, np.nan, 0, 0, 0]}, {}, "'reward' has nan in row 2"),
        ({"reward": list("abcdef")}, {}, "'reward' must be .* numbers"),
        ({"use": [[0], [1, 2], [0], [0], [0], [0]]}, {}, "'use' differ in length"),
        ({"state": [0, 0, -1, 0, 0, 0]}, {}, "'state' has -1 in row 2"),
        ({"action": [0, 0.5, 0, 0, 0, 0]}, {}, "'action' has 0.5 in row 1"),
        ({}, {"states": 1}, "'state' has 1 in row 2; the states are whole numbers from 0 to 0"),
        ({}, {"horizon": 2}, "'step' has 2 in row 2"),
        ({}, {"terminal_states": [5]}, "terminal_states has 5"),
        ({"action": list("aabbca")}, {"actions": ["a", "b"]}, "'c' in row 4, which names no action"),
        ({"step": [0, 1, 2, 3, 4, 1_700_000_000]}, {}, "1,700,000,001 steps"),
        ({"step": None}, {}, "give initial_state"),
        ({"allowed": [[1, 0]] * 6}, {}, "row 0 takes an action that its own mask"),
        ({"allowed": [[1, 1]] * 3 + [[0, 1]] + [[1, 1]] * 2}, {}, "differs between rows 0 and 3"),
        ({"allowed": [1] * 6}, {}, "a boolean for each action"),
    ],
)
def test_a_bad_log_is_refused_with_the_place(changes, options, message):
    log = {name: column for name, column in (LOG | changes).items() if column is not None}
    with pytest.raises(InputError, match=message):
        estimate_agent(log, **options)
