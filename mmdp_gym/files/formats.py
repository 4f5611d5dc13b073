"""Saving and loading. A file's content tells its format, never its name."""

from io import BufferedReader

from mmdp_gym.errors import InputError
from mmdp_gym.files import atomic, sizes
from mmdp_gym.files.archive import SIGNATURE, Archive, write_archive
from mmdp_gym.files.json_problem import read_json
from mmdp_gym.files.json_writer import json_text
from mmdp_gym.files.saved_plan import pack_plan, unpack_plan
from mmdp_gym.files.saved_problem import pack_problem, unpack_problem
from mmdp_gym.files.source import FilePath, as_path, reading, shown, within
from mmdp_gym.files.text import decode, read_bytes, unicode_encoding
from mmdp_gym.files.toolbox import read_toolbox
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.plan import Plan


def load_problem(path: FilePath) -> Problem:
    """Open a saved problem, the problem of a saved plan, a JSON problem or ConstrainedPlanningToolbox XML.

    JSON and XML may be gzipped. Whatever is wrong with the file raises an InputError that names the place.
    """
    with reading(path) as file:
        return _read_problem(file)


def load_plan(path: FilePath) -> Plan:
    """Open a plan that `Plan.save` wrote. It carries its problem."""
    with reading(path) as file:
        if not file.peek().startswith(SIGNATURE):
            raise InputError("not a saved plan; `mmdp-gym plan` and Plan.save write those")
        archive = Archive(file)
        if "plan" not in archive.header:
            raise InputError("this file holds a problem, not a plan; `mmdp-gym plan` makes a plan for it")
        return unpack_plan(archive, unpack_problem(archive))


def save_problem(problem: Problem, path: FilePath) -> None:
    """Write the JSON format if `path` ends in `.json`, and else the compact format. Both load back equal."""
    is_json = as_path(path).suffix.lower() == ".json"
    with within(f"cannot write {path}"):
        sizes.check_problem(problem)
    if is_json:
        text = json_text(problem)
        with within(f"cannot write {path} as JSON, so choose another suffix"):
            sizes.check_json(text)
        atomic.write_text(path, text)
    else:
        header, arrays = pack_problem(problem)
        write_archive(path, {"problem": header}, arrays)


def save_plan(plan: Plan, path: FilePath) -> None:
    """Write a plan and its problem in the compact format, whatever the suffix of `path`."""
    with within(f"cannot write {path}"):
        sizes.check_problem(plan.problem)
        sizes.check_size("iterations", len(plan.history))
    (problem_header, problem_arrays), (plan_header, plan_arrays) = pack_problem(plan.problem), pack_plan(plan)
    write_archive(path, {"problem": problem_header, "plan": plan_header}, problem_arrays | plan_arrays)


def _read_problem(file: BufferedReader) -> Problem:
    head = file.peek()
    if head.startswith(SIGNATURE):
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
