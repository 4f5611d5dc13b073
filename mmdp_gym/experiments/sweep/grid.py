"""A sweep's TOML file, checked and expanded into cells."""

import itertools
import math
import os
import re
import tomllib
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

from mmdp_gym.checks import MAX_AGENTS, MAX_EPISODES, MAX_STEPS, number, one_of, whole_number
from mmdp_gym.envs.domain import Domain
from mmdp_gym.envs.instances import INSTANCES
from mmdp_gym.errors import InputError
from mmdp_gym.experiments.session_source import SessionSource
from mmdp_gym.experiments.sources import built, find_source
from mmdp_gym.experiments.specs import Settings, make_entrant
from mmdp_gym.experiments.sweep.cells import Cell, own_code_fingerprint
from mmdp_gym.files.source import file_digest, shown, within
from mmdp_gym.files.text import read_text
from mmdp_gym.model.problem import Problem
from mmdp_gym.runtime.plugins import source_digest

_AXES: dict[str, Any] = {
    "domains": None,
    "sizes": None,
    "horizons": None,
    "planners": None,
    "alphas": Settings.alpha,
    "seeds": Settings.seed,
}
_KEYS = (*_AXES, "set", "episodes", "joint", "steps", "time_limit", "timeout")
_AXIS_OF_PARAMETER = {"n_agents": "sizes", "horizon": "horizons"}
_MAX_CELLS = 1_000_000


def read_grid(path: str) -> list[Cell]:
    """The cells of every `[[grid]]` table, or of the file itself if it has none. Top-level keys apply to all."""
    text = read_text(path)
    with within(path):
        shared = _parse(text)
        blocks = shared.pop("grid", None)
        _check_keys(shared, (*_KEYS, "grid"))
        expand = partial(_cells, folder=os.path.dirname(path), load=cache(_load), digest_of=cache(source_digest))
        if blocks is None:
            return _distinct(list(expand(shared)))
        if not (blocks and isinstance(blocks, list) and all(isinstance(block, dict) for block in blocks)):
            raise InputError("start each grid with the line [[grid]], in double brackets")
        cells: list[Cell] = []
        for position, block in enumerate(blocks, 1):
            with within(f"grid {position}"):
                _check_keys(block, _KEYS)
                cells += expand(shared | block | {"set": shared.get("set", {}) | block.get("set", {})})
        return _distinct(cells)


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        where = f" in {shown(line)}" if line else ""
        raise InputError(f"not valid TOML: {error}{where}") from None


def _check_keys(table: dict[str, Any], keys: tuple[str, ...]) -> None:
    for key in table:
        one_of("key", key, keys)
    if not isinstance(parameters := table.get("set", {}), dict):
        raise InputError(f"set must be a table, such as set = {{ budget = [1000, 2000] }}, not {shown(parameters)}")
    for key in parameters:
        if key in _AXIS_OF_PARAMETER:
            raise InputError(f"give {_AXIS_OF_PARAMETER[key]} instead of set.{key}")
        if key in _KEYS:
            raise InputError(f"{key} is not a domain parameter: move it above the line [set]")


def _cells(
    table: dict[str, Any],
    folder: str,
    load: Callable[[SessionSource | str], tuple[Problem, str]],
    digest_of: Callable[[type], str],
) -> Iterator[Cell]:
    axes = {key: _values(key, table.get(key, default)) for key, default in _AXES.items()}
    varied = {key: _values(f"set.{key}", values) for key, values in table.get("set", {}).items()}
    _check_values(table, axes)
    if math.prod(map(len, [*axes.values(), *varied.values()])) > _MAX_CELLS:
        raise InputError(f"too large: the limit is {_MAX_CELLS:,} cells in a grid")
    shared = {key: table[key] for key in ("joint", "steps", "time_limit") if key in table}

    for name, size, horizon, *values in itertools.product(
        axes["domains"], axes["sizes"], axes["horizons"], *varied.values()
    ):
        chosen = dict(zip(varied, values, strict=True))
        parameters = {key: x for key, x in {"n_agents": size, "horizon": horizon, **chosen}.items() if x is not None}
        found = {
            seed: find_source(name, parameters, folder, defaults={"instance_seed": seed}) for seed in axes["seeds"]
        }
        alphas = axes["alphas"]
        own = {}
        if name in INSTANCES and "alphas" not in table:
            alphas = [INSTANCES[name].alpha]
            own = {"joint": INSTANCES[name].joint}
        for spec, alpha, seed in itertools.product(axes["planners"], alphas, axes["seeds"]):
            entrant = make_entrant(spec, Settings(alpha=alpha, seed=seed, **own | shared), folder=folder)
            source: Domain | Problem
            if isinstance(place := found[seed], Domain):
                source = place
                fingerprint = repr(place) + own_code_fingerprint(place, digest_of)
            else:
                source, fingerprint = load(place)
            fingerprint += own_code_fingerprint(entrant.planner or entrant, digest_of)
            coordinates = {"domain": name, "agents": source.n_agents, "horizon": source.horizon, **chosen}
            coordinates |= {"planner": spec, "alpha": getattr(entrant.planner, "alpha", alpha), "seed": seed}
            yield Cell(coordinates, source, fingerprint, entrant, seed, table.get("episodes"), table.get("timeout"))


def _values(key: str, given: Any) -> list[Any]:
    """A list holds the values of an axis; anything else is its only value."""
    if given == []:
        raise InputError(f"{key} is empty")
    return given if isinstance(given, list) else [given]


def _check_values(table: dict[str, Any], axes: dict[str, list[Any]]) -> None:
    for key, example in (("domains", "tcl"), ("planners", "dynamic")):
        if key not in table:
            raise InputError(f'{key} is missing; add a line such as {key} = ["{example}"]')
        if not all(isinstance(name, str) for name in axes[key]):
            raise InputError(f'{key} must be a list of names, such as ["{example}"], not {shown(table[key])}')
    for key, most in (("sizes", MAX_AGENTS), ("horizons", MAX_STEPS)):
        for value in axes[key] if key in table else ():
            whole_number(f"each of {key}", value, most=most)
    for seed in axes["seeds"]:
        whole_number("each seed", seed, least=0)
    if "episodes" in table:
        whole_number("episodes", table["episodes"], most=MAX_EPISODES)
    if "timeout" in table:
        number("timeout", table["timeout"], 0, strict=True)
    if not isinstance(table.get("joint", False), bool):
        raise InputError(f"joint must be true or false, not {shown(table['joint'])}")


def _load(file: SessionSource | str) -> tuple[Problem, str]:
    if isinstance(file, SessionSource):
        return built(file), file_digest(file.path) + repr(file.arguments)
    return built(file), file_digest(file)


def _distinct(cells: list[Cell]) -> list[Cell]:
    """Overlapping grids give each row once."""
    return list({(repr(cell.coordinates), cell.key): cell for cell in cells}.values())
