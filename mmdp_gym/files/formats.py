"""Saving and loading. A file's content tells its format, never its name."""

import json
import os
from io import BufferedReader

from mmdp_gym.errors import InputError
from mmdp_gym.files import atomic, sizes
from mmdp_gym.files.archive import Archive, write_archive
from mmdp_gym.files.containers import ZIP
from mmdp_gym.files.json_problem import read_json
from mmdp_gym.files.json_writer import json_text
from mmdp_gym.files.saved_plan import pack_plan, unpack_plan
from mmdp_gym.files.saved_problem import pack_problem, problem_header, unpack_problem
from mmdp_gym.files.source import FilePath, as_path, reading, shown, within
from mmdp_gym.files.text import decode, read_bytes, unicode_encoding
from mmdp_gym.files.toolbox import read_toolbox
from mmdp_gym.files.versions import version_of_plan, version_of_problem
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.plan import Plan


def load_problem(path: FilePath) -> Problem:
    """Open a saved problem, the problem of a saved plan, a JSON problem or ConstrainedPlanningToolbox XML.

    Args:
        path: the file. Its content tells its format. JSON and XML may be gzipped.

    Returns:
        The problem.

    Raises:
        InputError: whatever is wrong with the file. It names the place.
    """
    with reading(path) as file:
        return _read_problem(file)


def load_plan(path: FilePath) -> Plan:
    """Open a plan that `Plan.save` or `mmdp-gym plan` wrote.

    Args:
        path: the file.

    Returns:
        The plan, which carries its problem.

    Raises:
        InputError: if the file is damaged, holds no plan, or has a newer format.
    """
    with reading(path) as file:
        if not file.peek().startswith(ZIP):
            raise InputError("not a saved plan; `mmdp-gym plan` and Plan.save write those")
        archive = Archive(file)
        if "plan" not in archive.header:
            raise InputError("this file holds a problem, not a plan; `mmdp-gym plan` makes a plan for it")
        return unpack_plan(archive, unpack_problem(archive))


def save_problem(problem: Problem, path: FilePath) -> None:
    """Write a problem to a file from which it loads back equal.

    Args:
        problem: what to save.
        path: where. A name that ends in `.json` gives the JSON format, and any other the compact one.

    Raises:
        InputError: if the problem is past a size limit, or the file cannot be written. An older file is then kept.
    """
    is_json = as_path(path).suffix.lower() == ".json"
    with within(f"cannot write {path}"):
        sizes.check_problem(problem)
    if is_json:
        with within(f"cannot write {path} as JSON, so choose another suffix"):
            text = json_text(problem)
        atomic.write_text(path, text)
    else:
        version = version_of_problem(problem)
        header, arrays = pack_problem(problem, version)
        write_archive(path, {"version": version, "problem": header}, arrays)


def save_plan(plan: Plan, path: FilePath) -> None:
    """Write a plan and its problem in the compact format.

    Args:
        plan: what to save.
        path: where, with any suffix.

    Raises:
        InputError: if the plan is past a size limit, or the file cannot be written. An older file is then kept.
    """
    if not isinstance(plan, Plan):
        raise InputError(f"only a Plan can be saved, not a {type(plan).__name__}")
    with within(f"cannot write {path}"):
        sizes.check_problem(plan.problem)
        sizes.check_size("iterations", len(plan.history))
    version = version_of_plan(plan)
    header, arrays = pack_problem(plan.problem, version)
    plan_header, plan_arrays = pack_plan(plan, version)
    write_archive(path, {"version": version, "problem": header, "plan": plan_header}, arrays | plan_arrays)


def check_plan_fits(problem: Problem) -> None:
    """Raise an InputError if no plan for this problem could be saved."""
    sizes.check_problem(problem)
    sizes.check_size("bytes unpacked", sizes.least_plan_bytes(problem))
    sizes.check_json(json.dumps(problem_header(problem)[0]))


def holds_plan(path: FilePath) -> bool:
    """Whether this is a file that `save_plan` wrote. A pipe is not looked into, since that would use it up."""
    if not os.path.isfile(path):
        return False
    with reading(path) as file:
        return file.peek().startswith(ZIP) and "plan" in Archive(file).header


def _read_problem(file: BufferedReader) -> Problem:
    head = file.peek()
    if head.startswith(ZIP):
        return unpack_problem(Archive(file))
    start = head.decode(unicode_encoding(head), "ignore").lstrip("\ufeff \t\r\n")
    if start.startswith("<"):
        return read_toolbox(file)
    if start.startswith(("{", "[", "/", "#")):
        return read_json(decode(read_bytes(file, "bytes of JSON")))
    if not start:
        raise InputError("the file is empty" if len(head) < 1024 else "the file starts with nothing but white space")
    raise InputError(
        f"line 1: a problem file is JSON, toolbox XML or saved by mmdp-gym, but this starts with {shown(start[:20])}"
    )
