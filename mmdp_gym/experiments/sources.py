"""Problems as the user names them: a domain with parameters, or a file."""

import os
from collections.abc import Mapping
from typing import Any

from mmdp_gym import files
from mmdp_gym.checks import one_of
from mmdp_gym.envs import DOMAINS
from mmdp_gym.envs.catalogue import configured
from mmdp_gym.envs.domain import Domain
from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem


def find_source(name: str, parameters: Mapping[str, Any], folder: str = "") -> Domain | str:
    """A domain with its parameters checked, or else the path of a file, which is looked for from `folder`."""
    path = os.path.join(folder, os.path.expanduser(name))
    if name.lower() in DOMAINS and (name in DOMAINS or not os.path.isfile(path)):
        return configured(name.lower(), parameters)
    if not os.path.exists(path):
        if not name or name.isidentifier():
            one_of("domain or file", name, DOMAINS)
        raise InputError(f"{path}: no such file")
    if parameters:
        raise InputError(f"{next(iter(parameters))} can be set only for a domain, and {name} is a file")
    return path


def open_source(name: str, parameters: Mapping[str, Any]) -> Problem:
    source = find_source(name, parameters)
    return source.build() if isinstance(source, Domain) else files.load_problem(source)
