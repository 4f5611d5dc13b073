"""Running the code of a manual: today's, or a release's."""

import re
import runpy
import sys
from unittest.mock import patch


def blocks(page, language="python"):
    """The fenced blocks of a page. None may escape by being indented or left open."""
    text = page.read_text(encoding="utf-8")
    found = re.findall(rf"^```{language}\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)
    assert len(found) == len(re.findall(rf"```{language}\b", text)), f"{page.name} has a block that would not be run"
    return found


def run_page(page):
    """Run the Python blocks in order, as one program."""
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(blocks(page), 1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)


def run_script(script):
    with patch.object(sys, "argv", [str(script)]):
        runpy.run_path(str(script), run_name="__main__")
