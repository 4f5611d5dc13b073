"""Whatever happens to a file, a reader gives a valid result or our own error, naming the file and the place."""

import gzip
import os
import re
import threading
from functools import partial

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from mmdp_gym import InputError, load_plan, load_problem
from mmdp_gym.files import read_limits
from support import ROOT

FIXTURES = ROOT / "tests/fixtures"
READERS = {
    "pumps.json": load_problem,
    "toolbox.xml": load_problem,
    "pumps.csv": partial(read_limits, problem=load_problem(FIXTURES / "pumps.json")),
    "pumps-v1.problem": load_problem,
    "pumps-v1.plan": load_plan,
    "batteries-v2.plan": load_plan,
}
PLACE = re.compile(r"line \d|the top level|agents|resources|order|horizon|version|description|is empty|gzip")
SLIPS = [
    b"",
    b"-",
    b"9",
    b"e99",
    b".",
    b",",
    b";",
    b'"',
    b"\n",
    b"<",
    b"]",
    b"\0",
    b"\xff",
    b"<item>",
    b"<item/>",
    b"[]",
]
seeded = settings(
    max_examples=200, derandomize=True, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture]
)


@st.composite
def damaged(draw, content):
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.randoms(use_true_random=True)).randrange(len(content) + 1)
        slip = draw(st.sampled_from(SLIPS) | st.binary(max_size=3))
        content = content[:start] + slip + content[start + draw(st.sampled_from([0, 1, len(slip), 20])) :]
    return content


def outcome(read, path):
    try:
        return read(path)
    except InputError as error:
        message = str(error)
    assert message.startswith(f"{path}: ")
    assert "\n" not in message
    return message.removeprefix(f"{path}: ")


@pytest.mark.parametrize("name", ["pumps.json", "toolbox.xml", "pumps.csv"])
@seeded
@given(data=st.data())
def test_altered_text_loads_or_is_refused_with_the_place(name, write, data):
    result = outcome(READERS[name], write(data.draw(damaged((FIXTURES / name).read_bytes()))))
    assert not isinstance(result, str) or PLACE.search(result)


@pytest.mark.parametrize("name", ["pumps-v1.problem", "pumps-v1.plan", "toolbox.xml"])
@seeded
@given(data=st.data())
def test_an_altered_packed_file_is_refused_or_reads_the_same(name, write, data):
    content = (FIXTURES / name).read_bytes()
    content = gzip.compress(content, mtime=0) if name.endswith(".xml") else content
    result = outcome(READERS[name], write(data.draw(damaged(content))))
    assert isinstance(result, str) or getattr(result, "problem", result) == load_problem(FIXTURES / name)


@pytest.mark.parametrize("name", READERS)
def test_a_truncated_file_is_refused(name, refusal):
    content = (FIXTURES / name).read_bytes().rstrip()
    # CSV has no end mark: a cut inside the last row can leave a valid file.
    end = content.rindex(b"\n") + 2 if name.endswith(".csv") else len(content)
    for length in range(0, end, 1 + end // 300):
        refusal(content[:length], READERS[name])
    assert "gzip data is damaged or cut short" in refusal(gzip.compress(content)[:-9], READERS[name])


@pytest.mark.parametrize("read", [load_problem, load_plan, READERS["pumps.csv"]])
def test_a_missing_file_or_a_directory_is_named(read, tmp_path):
    assert outcome(read, tmp_path / "nothing") == "no such file"
    assert outcome(read, tmp_path) == "this is a directory, not a file"
    with pytest.raises(InputError, match="expected the path of a file, not 3"):
        read(3)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
@pytest.mark.parametrize("name", ["pumps.json", "toolbox.xml", "pumps-v1.plan"])
def test_a_pipe_reads_like_a_file(name, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[(FIXTURES / name).read_bytes()], daemon=True).start()
    assert load_problem(pipe) == load_problem(FIXTURES / name)
