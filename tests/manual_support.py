"""Running the code of a manual: today's, or a release's."""

import re
import runpy
import sys
from contextlib import contextmanager
from importlib.util import find_spec
from unittest.mock import patch

import pytest

NEEDS_TORCH = re.compile(r"torch|stable.baselines3|supersuit|sb3.contrib|\[rl\]")


@contextmanager
def skipped_without_torch():
    """What comes before the first use of torch still runs."""
    try:
        yield
    except ImportError as error:
        if find_spec("torch") or not NEEDS_TORCH.search(str(error)):
            raise
        pytest.skip(str(error))


def blocks(page, language="python"):
    """The fenced blocks of a page. None may escape by being indented or left open."""
    text = page.read_text(encoding="utf-8")
    found = re.findall(rf"^```{language}\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)
    assert len(found) == len(re.findall(rf"```{language}\b", text)), f"{page.name} has a block that would not be run"
    return found


@skipped_without_torch()
def run_page(page):
    """Run the Python blocks in order, as one program."""
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(blocks(page), 1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)


@skipped_without_torch()
def run_script(script):
    with patch.object(sys, "argv", [str(script)]):
        runpy.run_path(str(script), run_name="__main__")
