import copy
import gzip
import json
import math
import re
import tracemalloc
import unicodedata
from importlib.resources import files

import numpy as np
import pytest
from jsonschema import Draft202012Validator

from mmdp_gym import AgentModel, Budget, InputError, Instantaneous, Problem, load_problem
from mmdp_gym.files import sizes
from mmdp_gym.files.json_problem import read_json
from support import ROOT, random_problem

SAMPLE = (ROOT / "tests/fixtures/pumps.json").read_text(encoding="utf-8")
BATTERIES = (ROOT / "tests/fixtures/batteries.json").read_text(encoding="utf-8")
SCHEMA = Draft202012Validator(json.loads(files("mmdp_gym.files").joinpath("problem.schema.json").read_text()))


def expected_sample():
    pump = AgentModel(
        [[[1, 0], [1, 0]], [[0, 1], [0.9, 0.1]]],
        [[[0, 0], [cost, cost]] for cost in (-1, -2, -4)],
        [[[0, 0], [1.5, 400]]] * 2,
        [0.25, 0.75],
        [[True, False], [True, True]],
        name="pump",
        state_names=["dry", "wet"],
        action_names=["idle", "run"],
    )
    transitions, use = np.zeros((3, 3, 1, 3)), np.zeros((3, 3, 1, 2))
    transitions[..., 0] = 1
    transitions[1:, :2] = [0, 0.5, 0.5]
    use[1, 0, 0, 0] = 1
    valve = AgentModel(transitions, [[3], [0], [0]], use, 2)
    return Problem([pump, valve, pump], 3, [Instantaneous("power", [2.5, math.inf, 1]), Budget("Wärme", 1200.5)])


@pytest.mark.parametrize("name", ["pumps.json", "pumps-v1.problem", "pumps-v1.plan"])
def test_the_fixtures_hold_this_problem(name):
    assert load_problem(ROOT / "tests/fixtures" / name) == expected_sample()


@pytest.mark.parametrize(
    "content",
    [
        *(SAMPLE.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        gzip.compress(SAMPLE.encode()),
        "\r\n" + SAMPLE.replace("\n", "\r\n"),
        SAMPLE.replace('"inf"', "Infinity").replace('"horizon": 3', '"horizon": 3.0'),
        SAMPLE.replace('"Wärme": 400', unicodedata.normalize("NFD", '"Wärme": 400')),
    ],
    ids=range(9),
)
def test_other_forms_of_one_document_read_the_same(content, write):
    assert load_problem(write(content)) == expected_sample()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"reward": 3', '"rewrad": 3', r"agents\[1\].rules\[2\]: unknown key 'rewrad' \(did you mean 'reward'"),
        ('"count": 2', '"count": 2, "count": 3', r"agents\[0\]: the key 'count' appears twice"),
        ('"dry": 0.9', '"dry": 0.4, "dry": 0.5', r"rules\[1\].next: the key 'dry' appears twice"),
        ('"dry": 0.9', '"drye": 0.9', r"next.drye: there is no state 'drye'; did you mean 'dry'"),
        ('"dry": 0.9', '"dry": 0.8', r"agents\[0\]: .* state 1 \('wet'\), action 1 \('run'\) sum to 0.9"),
        ('"dry": 0.9', '"dry": "0.9"', "expected a finite number of at least 0, not the text '0.9'"),
        ('"reward": 3', '"reward": NaN', r"rules\[2\].reward: expected a finite number, not NaN"),
        ('"reward": 3', '"reward": true', "expected a finite number, not true"),
        ("[-1, -2, -4]", "[-1, -2]", "reward: expected one number, or a list of 3 .*, not a list of 2"),
        ('{"stay": 1},', "", "no rule says where action 'idle' leads from state 'dry'"),
        ('{"stay": 1},', '{"stay": 1}, {"next": "dry"},', r"rules\[1\]: rules\[0\] already sets 'next'"),
        ('"step": [1, 2]', '"step": [1, 3]', r"step\[1\]: there is no step '3'; the steps are 0 to 2"),
        ('"initial_state": 2', '"initial_state": 3', "the states are 0 to 2"),
        ('["dry", "wet"]', '["dry", "dry"]', r"states\[1\]: two states are named 'dry'"),
        ('"name": "Wärme"', '"name": "power"', r"resources\[1\].name: two resources are named 'power'"),
        ("1200.5", "-Infinity", r"resources\[1\].budget: expected a number, or"),
        ("[0, 1, 0]\n", "[0, 1, 1]\n", r"order: 0 is listed 1 times, but agents\[0\] has a count of 2"),
        ('"version": 1', '"version": 5, "new": 1', "format version 5, newer than this mmdp-gym reads"),
        ("[0, 1, 0]\n", "[0, 1, 0],\n", "line 36, column 1: not valid JSON: remove the comma before }"),
        ('"horizon"', '// hours\n"horizon"', "line 4, column 3: not valid JSON: JSON has no comments"),
        ('"horizon"', "\u201chorizon\u201d", "line 4, column 3: not valid JSON: use straight double quotes"),
    ],
)
def test_mistakes_are_named_with_their_place(old, new, message, refusal):
    assert re.search(message, refusal(SAMPLE.replace(old, new, 1)))


def test_a_code_page_is_not_guessed(refusal):
    assert "line 7: byte 0xe4 is not valid UTF-8" in refusal(SAMPLE.encode("cp1252"))


def declared(horizon=1, resources=1, types=1, rules=({"stay": 1},), **agent):
    agent = {"states": 1, "actions": 1, "initial_state": 0, "rules": rules} | agent
    limits = [{"name": f"r{index}", "limit": 1} for index in range(resources)]
    return json.dumps({"horizon": horizon, "resources": limits, "agents": [agent] * types})


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        (declared(horizon=10**9), "steps"),
        (declared(count=10**12), "agents"),
        (declared(count=6_000_000, types=2), "agents"),
        (declared(states=10**10), "states"),
        (declared(states=10**6, actions=10**4), "steps x states x actions in one agent"),
        (declared(horizon=10**5, resources=200), "steps x resources"),
        (declared(states=10**6, actions=10, types=10), "table entries"),
        (declared(states=10**6, resources=1000), "table entries"),
        (declared(states=10**5, rules=[{"next": dict.fromkeys(range(5000), 0.0002)}]), "table entries"),
        ('{"agents": ' + "[" * 200_000, "levels of nesting"),
    ],
    ids=lambda value: value[:20],
)
def test_huge_sizes_are_refused_before_memory_is_taken(text, limit, refusal):
    tracemalloc.start()
    message = refusal(text)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert re.search(f"too large: the limit is [0-9,]+ {limit}$", message)
    assert peak < 20e6


@pytest.mark.parametrize("seed", range(16))
def test_saving_as_json_gives_a_valid_document_that_loads_equal(seed, tmp_path):
    problem, path = (
        random_problem(seed, **({"scenarios": 2, "min_use": -1} if seed % 2 else {})),
        tmp_path / "problem.JSON",
    )
    problem.save(path)
    SCHEMA.validate(json.loads(path.read_text(encoding="utf-8")))
    assert load_problem(path) == problem


def test_json_keeps_odd_names_signed_zeros_and_time_axes_that_never_change(tmp_path):
    shape, names = (2, 2, 2), {"name": "", "state_names": ["1", "0"], "action_names": ['"\n', "\ud800"]}
    agents = [
        AgentModel(np.full((*shape, 2), 0.5), np.zeros(shape), np.zeros((*shape, 1)), 0, np.ones(shape), **names),
        AgentModel([[[1.0]]], [[-0.0]], [[-0.0]]),
    ]
    problem = Problem(agents, 2, [Budget("description", math.inf)])
    problem.save(tmp_path / "odd.json")
    assert load_problem(tmp_path / "odd.json") == problem


def test_the_schema_is_valid_and_the_hand_written_files_follow_it():
    SCHEMA.check_schema(SCHEMA.schema)
    SCHEMA.validate(json.loads(SAMPLE))
    SCHEMA.validate(json.loads(BATTERIES))
    SCHEMA.validate(json.loads((ROOT / "examples/ev_charging.json").read_text()))


def places(value, path=()):
    yield path, value
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from places(value[key], (*path, key))


def single_edits(document):
    """The document with each value replaced or removed, and with each key of the schema added to each object."""
    removed = object()
    keys = {key for _, part in places(SCHEMA.schema) if isinstance(part, dict) for key in part.get("properties", ())}
    for path, value in places(document):
        edits = [(path, new) for new in (removed, None, True, -1, 0, 0.5, "", "inf", [], {}, [[]]) if path]
        if isinstance(value, dict):
            edits += [((*path, key), new) for key in sorted(keys - set(value)) for new in (1, "dry")]
        for (*above, last), new in edits:
            edited = parent = copy.deepcopy(document)
            for key in above:
                parent = parent[key]
            if new is removed:
                del parent[last]
            else:
                parent[last] = new
            yield edited


def what_version_2_adds():
    agent = {"states": 1, "actions": 1, "initial_state": 0, "terminal_reward": {"0": 1}, "rules": [{"stay": 1}]}
    resource = {"name": "r", "scenarios": [[1], 2], "weights": [1, 1]}
    return {"horizon": 1, "discount": 1, "resources": [resource], "agents": [agent]}


@pytest.mark.parametrize("document", [json.loads(SAMPLE), what_version_2_adds()], ids=["pumps", "version 2"])
def test_reader_and_schema_agree_on_every_single_edit(document):
    beyond_a_schema = (
        "there is no|are named|sum to|no rule says|already sets|is listed|one for each step, not|no action is allowed"
        r"|order\[\d\]: expected a whole number from|weights has shape"
    )
    accepted = 0
    for edited in single_edits(document):
        try:
            read_json(json.dumps(edited))
            complaint = None
        except InputError as error:
            complaint = str(error)
        if complaint is None:
            SCHEMA.validate(edited)
            accepted += 1
        elif not re.search(beyond_a_schema, complaint):
            assert not SCHEMA.is_valid(edited), complaint
    assert accepted > 30


def test_agents_of_one_form_keep_their_own_amounts_and_errors(write, refusal):
    def document(chances):
        agents = [
            {
                "name": f"n{index}",
                "states": 2,
                "actions": 1,
                "initial_state": {"0": chance, "1": 0.75} if index == 1 else 0,
                "rules": [{"next": {"1": 0.75}, "stay": chance, "reward": [index, 1], "use": {"r": -index}}],
            }
            for index, chance in enumerate(chances)
        ]
        return json.dumps({"horizon": 2, "resources": [{"name": "r", "limit": 1}], "agents": agents})

    moves, starts = [[[0.25, 0.75]], [[0, 1]]], [0, [0.25, 0.75], 0, 0]
    expected = [
        AgentModel(moves, [[[index]] * 2, [[1]] * 2], [[-index]] * 2, start, name=f"n{index}")
        for index, start in enumerate(starts)
    ]
    assert list(load_problem(write(document([0.25] * 4))).agents) == expected
    assert re.search(r"agents\[3\]: .* sum to 1.25", refusal(document([0.25, 0.25, 0.25, 0.5])))
    assert "agents[2].rules[0].stay: expected a finite number of at least 0, not -7" in refusal(
        document([0.25, 0.25, -7, 0.25])
    )


def test_probabilities_may_be_rounded_to_four_decimals(write):
    sevenths = dict.fromkeys(range(7), 0.1429)
    (agent,) = load_problem(write(declared(states=7, initial_state=sevenths, rules=[{"next": sevenths}]))).agents
    assert agent.transitions.toarray() == pytest.approx(1 / 7)
    assert agent.initial_distribution == pytest.approx(1 / 7)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('[4, "inf"]', "[4]", r"resources\[0\].scenarios\[0\]: expected one number, or a list of 2"),
        ('[4, "inf"]', "[4, NaN]", r"resources\[0\].scenarios\[0\]\[1\]: expected a number, .* not NaN"),
        ("[3, 1]", "[3, -1]", r"resources\[0\].weights\[1\]: expected a finite number of at least 0"),
        ("[3, 1]", "[3]", r"resources\[0\]: .* there are 2 scenarios"),
        ('"budget": -0.5', '"scenarios": [1, 2, 3]', "resources: .*'net energy' has 3 scenarios, but 'power' has 2"),
        ('"budget": -0.5', '"budget": 1, "weights": [1]', r"resources\[1\].weights: only 'scenarios' have weights"),
        ('{"full": 4}', '{"ful": 4}', r"terminal_reward.ful: there is no state 'ful'"),
        ('"discount": 0.5', '"discount": 2', "discount: expected a finite number from 0 to 1, not 2"),
    ],
)
def test_mistakes_in_version_2_are_named_with_their_place(old, new, message, refusal):
    assert re.search(message, refusal(BATTERIES.replace(old, new, 1)))


def test_the_limits_on_nesting_and_values_are_exact_and_leave_text_alone(write, refusal, monkeypatch):
    assert "expected text" in refusal(SAMPLE.replace('"pump"', "[" * 13 + "]" * 13))
    assert "the limit is 16 levels of nesting" in refusal(SAMPLE.replace('"pump"', "[" * 14 + "]" * 14))
    text = declared(name='\\"' + "[,{" * 100 + "\\")
    monkeypatch.setitem(sizes.MAX_SIZES, "values in JSON", len(list(places(json.loads(text)))) - 1)
    assert load_problem(write(text)).n_agents == 1
    assert "values in JSON" in refusal(declared(name="", count=1))
