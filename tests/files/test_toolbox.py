import gzip
import re

import numpy as np
import pytest

from mmdp_gym import AgentModel, Budget, Instantaneous, Problem, load_problem
from mmdp_gym.files import sizes, xml_stream
from support import ROOT, dense, random_problem, reference_problem

SAMPLE = (ROOT / "tests/fixtures/toolbox.xml").read_text()


def expected_sample():
    transitions = [[[1, 0], [0, 0]], [[0, 1], [0.75, 0.25]]]
    agent = AgentModel(transitions, [[4, 0], [-1, -0.25]], [[0, 0], [0, 2]], 1, [[1, 0], [1, 1]])
    return Problem([agent], 2, [Instantaneous("resource 0", [1.5, 0])])


def element(name, value):
    inside = "".join(element("item", item) for item in value) if isinstance(value, list) else str(value).lower()
    return f"<{name}>{inside}</{name}>\n" if inside else f"<{name}/>\n"


def table(name, rows):
    return "".join(element(name, row) for row in rows)


def nonzero(array, *, positions):
    if array.ndim > 1:
        return [nonzero(part, positions=positions) for part in array]
    return (np.flatnonzero(array) if positions else array[array != 0]).tolist()


def as_xml(problem):
    """Every table in its time-dependent form, whether it changes or not."""
    budgets = isinstance(problem.resources[0], Budget)
    text = element("numDecisions", problem.horizon) + element("useBudgetConstraints", budgets)
    limits = [resource.limit if budgets else resource.limits.tolist() for resource in problem.resources]
    text += table("costLimitsBudget" if budgets else "costLimitsInstantaneous", limits) + "<agents>"
    for agent in problem.agents:
        transitions, rewards, consumption, allowed = dense(agent, problem.horizon)
        text += "<cmdp>" + element("numStates", agent.n_states) + element("numActions", agent.n_actions)
        text += element("initialState", 1) + element("numDecisions", problem.horizon)
        text += table("feasibleActions", nonzero(allowed, positions=True))
        text += element("hasTimeDependentReward", True) + table("timeRewardFunction", rewards.tolist())
        text += element("hasTimeDependentTransitions", True)
        text += table("timeTransitionDestinations", nonzero(transitions, positions=True))
        text += table("timeTransitionProbabilities", nonzero(transitions, positions=False))
        costs = table("costFunction", np.moveaxis(consumption[0], -1, 0).tolist())
        text += f"<costFunctions>{costs}</costFunctions></cmdp>"
    return f"<probleminstance>{text}</agents></probleminstance>"


def test_the_fixture_has_the_tables_written_in_it():
    assert load_problem(ROOT / "tests/fixtures/toolbox.xml") == expected_sample()


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("route", ["whole tables", "item by item", "tiny blocks"])
def test_random_problems_read_back_with_equal_agents_merged_and_constant_axes_dropped(seed, route, write, monkeypatch):
    problem = random_problem(seed, kinds=[(Budget, Instantaneous)[seed % 2]])
    text = as_xml(problem)
    if route == "item by item":
        text = text.replace("<item>", "<item >")
    if route == "tiny blocks":
        monkeypatch.setattr(xml_stream, "_BLOCK", 97)
    loaded = load_problem(write(text))
    assert loaded.limits.tolist() == problem.limits.tolist()
    assert list(map(type, loaded.resources)) == list(map(type, problem.resources))
    assert loaded.type_of.tolist() == problem.type_of.tolist()
    for ours, theirs in zip(loaded.types, problem.types, strict=True):
        transitions, rewards, consumption, allowed = dense(theirs, problem.horizon)
        expected = {"transitions": transitions, "rewards": rewards, "consumption": consumption[:1], "allowed": allowed}
        for (name, wanted), found in zip(expected.items(), dense(ours, problem.horizon), strict=True):
            assert (found == wanted).all()
            assert ours.time_axes()[name] == (1 if (wanted == wanted[0]).all() else problem.horizon)


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(SAMPLE.encode()),
        SAMPLE.encode("utf-8-sig"),
        SAMPLE.encode("utf-16"),
        SAMPLE.encode("utf-16-be"),
        SAMPLE.replace("\n", "\r\n"),
        "\n\n" + SAMPLE,
        SAMPLE.replace("<agents>", "<agents><!-- caf\xe9 -->").encode("cp1252"),
        SAMPLE.replace("<numStates>", "<!-- <rewardFunction><item>9</item></rewardFunction> --><numStates>"),
        SAMPLE.replace("<item>4.0</item>", "<!-- </rewardFunction> --><item> <![CDATA[+4.]]> </item>"),
        SAMPLE.replace("<item/>", "<item> </item>").replace(">0.25<", ">\n .25\n<"),
        SAMPLE.replace("<ns2:p", "<!DOCTYPE probleminstance>\n<ns2:p"),
    ],
    ids=range(11),
)
def test_other_forms_of_one_document_read_the_same(content, write):
    assert load_problem(write(content)) == expected_sample()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (">4.0<", ">4 0<", "line 17: <item> holds '4 0', which is not a number"),
        (">4.0<", ">4,0<", "line 17: <item> holds '4,0'"),
        (">4.0<", ">true<", "line 17: <item> holds 'true'"),
        (">4.0<", "><", "line 17: <rewardFunction>, action 0 must hold one number"),
        (">4.0<", ">NaN<", "agent 0: line 9: rewards is nan at state 0, action 0"),
        ("<item>4.0</item>", "", "line 17: <rewardFunction> has 1 items; expected 2, one per action"),
        ("<item>4.0</item>", "4<item>4.0</item>", "line 17: stray text '4'"),
        (">0.75<", ">0.7<", "transitions at state 1, action 1 sum to 0.95"),
        ("<item>0.75</item>", "", "line 23: <transitionProbabilities>, action 1 has 1 probabilities for 2"),
        ("<item>1</item><item>0</item>", "<item>1</item><item>2</item>", "line 21: .* lists state 2; the states"),
        ("<item>0</item><item>1</item>", "<item>0</item><item>-1</item>", "line 14: .* lists action -1"),
        ("<numAgents>1", "<numAgents>2", "line 3: <numAgents> is 2, but there are 1"),
        ("<numStates>2", "<numStates>3", "there are 2 <rewardFunction> elements; expected 3"),
        ("<numDecisions>2", "<numDecisions>3", "line 9: this agent has 2 decisions, but the problem has 3"),
        ("<initialState>1", "<initialState>0.5", "line 12: <initialState> must hold a whole number"),
        ("Reward>false", "Reward>true", "line 9: <cmdp> has no <timeRewardFunction>"),
        ("Reward>false", "Reward>no", "line 16: .* neither true nor false"),
        ("<agents>", "<discount>1</discount><agents>", "line 8: unexpected element 'discount'"),
        ("</agents>", "", "line 30: not valid XML in <agents>: mismatched tag"),
        ("<numStates>2", "<numStates>2000000000", "line 10: <numStates>: too large: the limit is 10,000,000 states"),
        ("<numAgents>1", "<numAgents>1e12", "too large: .* agents"),
        ("4.0", "<item>" * 50_000 + "4" + "</item>" * 50_000, "line 17: too large: .* levels of nesting"),
    ],
    ids=lambda value: value[:30],
)
def test_mistakes_are_named_with_their_place(old, new, message, refusal):
    assert re.search(message, refusal(SAMPLE.replace(old, new, 1)))


def test_lines_are_counted_through_tables_that_were_read_whole(refusal):
    text = SAMPLE.replace("<item>", "\n<item>").replace("<numCostFunctions>1", "<numCostFunctions>x")
    assert f"line {text[: text.index('<numCost')].count(chr(10)) + 1}: " in refusal(text)


def test_entities_are_never_expanded(refusal, write):
    outside = write("4.0", "number.txt")
    for doctype in (
        '[<!ENTITY r "4.0">]',
        f'[<!ENTITY r SYSTEM "{outside.as_uri()}">]',
        f'SYSTEM "{outside.as_uri()}"',
    ):
        text = SAMPLE.replace("<ns2:p", f"<!DOCTYPE x {doctype}><ns2:p").replace(">4.0<", ">&r;<")
        assert "line 2: a DOCTYPE can declare entities" in refusal(text)
    assert "undefined entity" in refusal(SAMPLE.replace(">4.0<", ">&r;<"))


@pytest.mark.parametrize("opening", ["", "<!--", "<numAgents>", "<agents a='"])
def test_endless_padding_is_refused_before_it_is_unpacked(opening, refusal):
    padding = gzip.compress(b" " * (1 << 20))
    # The file is cut short, which only a reader that went on to the end would find.
    content = gzip.compress(f"<probleminstance>{opening}".encode()) + padding * 8 + padding[:50]
    assert "bytes between two tags" in refusal(content)


@pytest.mark.parametrize(
    ("name", "agents", "types", "horizon", "resources"),
    [("ad-20-10", 20, 1, 10, 1), ("tcl-4-12", 4, 4, 12, 1), ("maze-10-15", 10, 10, 15, 5)],
)
def test_the_toolbox_s_own_files_open(name, agents, types, horizon, resources):
    problem = reference_problem(name)
    found = problem.n_agents, len(problem.types), problem.horizon, len(problem.resources)
    assert found == (agents, types, horizon, resources)


@pytest.mark.parametrize("spelling", ["[{}, {}]", " [{}\n {}] ", "[np.float64({}), np.float64({})]"])
def test_timed_transitions_may_be_spelled_as_python_lists(spelling, write, refusal):
    def timed(name, single, pair):
        steps = f"<item><item>[{single[0]}]</item><item>[]</item></item><item><item>[{single[1]}]</item>"
        return "".join(f"<{name}>{steps}<item>{spelling.format(*last)}</item></item></{name}>" for last in pair)

    tables = timed("timeTransitionDestinations", (0, 1), [(1, 0), (0, 1)])
    tables += timed("timeTransitionProbabilities", (1.0, 1.0), [(0.25, 0.75), (1e-05, 0.99999)])
    text = SAMPLE.replace("Transitions>false", "Transitions>True").replace("<numCost", tables + "<numCost")
    moves = load_problem(write(text)).agents[0].transitions.toarray()
    assert moves[:, 1, 1].tolist() == [[0.75, 0.25], [1e-05, 0.99999]]
    assert moves[:, 0].tolist() == [[[1, 0], [0, 0]]] * 2
    assert "line 24: <item> holds 'x', which is not a number" in refusal(text.replace("[0]", "[x]"))


def test_probabilities_may_be_rounded_to_four_decimals(write):
    (agent,) = load_problem(write(SAMPLE.replace(">0.25<", ">0.3333<").replace(">0.75<", ">0.6666<"))).agents
    assert agent.transitions.toarray()[1, 1] == pytest.approx([2 / 3, 1 / 3])


@pytest.mark.parametrize("tag", ["<numAgents>", "<item>4.0", "</rewardFunction>", "</agents>"])
def test_the_limit_on_a_gap_is_exact(tag, write, refusal):
    text = re.sub(r">\s+<", "><", SAMPLE)
    assert load_problem(write(text.replace(tag, " " * 2**20 + tag, 1))) == expected_sample()
    assert "bytes between two tags" in refusal(text.replace(tag, " " * (2**20 + 1) + tag, 1))


@pytest.mark.parametrize("item", ["<item>", "<item >"])
def test_the_limits_on_nesting_and_elements_are_exact(item, write, refusal, monkeypatch):
    def nested(depth):
        unused = f"<timeRewardFunction>{item * (depth - 4)}1{'</item>' * (depth - 4)}</timeRewardFunction>"
        return SAMPLE.replace("</cmdp>", unused + "</cmdp>")

    assert load_problem(write(nested(16))) == expected_sample()
    assert "16 levels of nesting" in refusal(nested(17))
    agent = nested(15).partition("<agents>")[2]
    monkeypatch.setitem(sizes.MAX_SIZES, "elements in one agent", len(re.findall("<[a-z]", agent)))
    assert load_problem(write(nested(15))) == expected_sample()
    assert "elements in one agent" in refusal(nested(16))
