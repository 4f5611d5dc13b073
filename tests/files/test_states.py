from functools import partial

import pytest

from mmdp_gym import AgentModel, Problem, load_problem
from mmdp_gym.files import read_states
from support import ROOT

PUMPS = load_problem(ROOT / "tests/fixtures/pumps.json")
METER = AgentModel([[[1.0]]], [[0]], [[[0, 0]]], name="meter")
READ = partial(read_states, problem=Problem([*PUMPS.agents, METER], 3, PUMPS.resources))


@pytest.mark.parametrize(
    "content",
    [
        "state\nwet\n2\ndry\n0",
        "agent,state\n2,0\n0,1.0\n1,2",
        "At 02:00\n\nState;Agent;note\nwet;pump;leaks\n2;1\ndry;pump\n0;meter",
        "agent,state\nPump,WET\n1,2\npump,Dry",
        "name,state\npump,wet\npump,dry\n1,2".encode("utf-16"),
    ],
)
def test_states_go_by_name_number_or_order(content, write):
    assert READ(write(content)).tolist() == [1, 2, 0, 0]


def test_letter_case_counts_only_where_it_tells_names_apart(write, refusal):
    lamp = AgentModel([[[1, 0, 0]]] * 3, [[0]] * 3, [[0]] * 3, state_names=["on", "ON", "half on"])
    read = partial(read_states, problem=Problem([lamp] * 2, 1, PUMPS.resources[1:]))
    assert read(write("state\nON\nHalf\xa0on")).tolist() == [1, 2]
    assert "line 2: agent 0 has no state 'On'" in refusal("state\nOn\non", read)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("state\nwet\n2\ndry", "line 1: found 3 rows for 4 agents"),
        ("id,state\n3,0\n2,dry\n1,2\n0,wet", "line 1: no column is named agent, so ['id'] would be ignored"),
        ("agent,state\n0,wet\n1,2", "agent 2 ('pump') has no row"),
        ("agent,state\n0,wet\npump,dry", "line 3: agent 0 ('pump') already has a state, on line 2"),
        ("agent,state\npumb,wet", "line 2: no agent is named 'pumb'; did you mean 'pump'?"),
        ("agent,state\n4,wet", "line 2: there is no agent 4"),
        (
            "agent,state\n0,damp",
            "line 2: agent 0 ('pump') has no state 'damp'; its states are 0 to 1, or ['dry', 'wet']",
        ),
        ("agent,state\n1,3", "line 2: agent 1 has no state '3'"),
        ("agent,state\n1,-1", "line 2: agent 1 has no state '-1'"),
        ("agent,state\n1,0.5", "line 2: agent 1 has no state '0.5'"),
        ("agent,state\n1,", "line 2: agent 1 has no state ''"),
        ("agent,level\n1,1", "there is no column 'state'"),
        ("1\n2\n0\n0", "start with the line agent,state"),
    ],
)
def test_bad_states_are_named_with_their_place(content, message, refusal):
    assert message in refusal(content, READ)
