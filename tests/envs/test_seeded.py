"""Seeded episodes and reports of the released ids. The figures were taken from 0.1, and Charging's from 0.2."""

import zlib

import gymnasium as gym
import numpy as np
import pytest

from mmdp_gym import Plan, Status, evaluate
from mmdp_gym.envs import TeamParallelEnv, make_problem
from mmdp_gym.planners import Random
from mmdp_gym.plans.policies import Mixture, Policies

IDS = {"lottery": "Lottery", "tcl": "TCL", "maze": "Maze", "advertising": "Advertising", "charging": "Charging"}
SIZE = {"n_agents": 12, "horizon": 7}
EPISODES = {
    "lottery": (3309192535, 433980784, 2490179509, 569042205),
    "tcl": (1703595653, 165973732, 4126906176, 852015210),
    "maze": (2345313864, 2038968935, 997708455, 1562074728),
    "advertising": (1667909602, 2540039341, 1739150009, 371626925),
    "charging": (2386873975, 3958657547, 1398247089, 208800926),
}
REPORTS = {
    "lottery": (3005729860, 4165615375, 122575148),
    "tcl": (3007974309, 2911813366, 1186225784),
    "maze": (3319246224, 2118899783, 206457449),
    "advertising": (256568343, 1746827571, 3660680350),
    "charging": (1875193087, 2350810489, 2033288290),
}


def checksum(*parts):
    """Of figures rounded to a millionth, since a domain's rewards may round differently on another processor."""
    return zlib.crc32(np.concatenate([np.ravel(part) * 1e6 for part in parts]).round().astype("<i8").tobytes())


def actions(domain, step):
    counts = np.array([agent.n_actions for agent in make_problem(domain, **SIZE).agents])
    return (np.arange(len(counts)) * 3 + step) % counts


def gymnasium_checksum(env, domain):
    """Three episodes from one seed."""
    seen, moves = [], [actions(domain, step) for step in range(SIZE["horizon"])]
    for seed in (5, None, None):
        observation, info = env.reset(seed=seed)
        seen += [observation["states"], *(info[key] for key in sorted(info))]
        for move in moves:
            observation, reward, *_, info = env.step(np.broadcast_to(move, env.action_space.shape))
            seen += [observation["states"], reward, *(info[key] for key in sorted(info))]
    return checksum(*seen)


def episode_checksums(domain):
    env_id, team, seen = f"mmdp_gym/{IDS[domain]}-v0", TeamParallelEnv(domain, **SIZE), []
    for seed in (5, None):
        seen += team.reset(seed=seed)[0].values()
        for step in range(SIZE["horizon"]):
            observations, rewards, *_ = team.step(dict(zip(team.agents, actions(domain, step), strict=True)))
            seen += [*observations.values(), *rewards.values()]
    sticky = gym.wrappers.StickyAction(gym.make(env_id, **SIZE), 0.5)  # draws from the env's np_random
    envs = gym.make(env_id, **SIZE), sticky, gym.make_vec(env_id, 3, **SIZE)
    return *(gymnasium_checksum(env, domain) for env in envs), checksum(*seen)


def report_checksums(domain):
    problem = make_problem(domain, **SIZE)
    mixtures = []
    for agent in problem.types:
        allowed = np.broadcast_to(agent.allowed, (problem.horizon, agent.n_states, agent.n_actions))
        first_and_last = np.array([allowed.argmax(axis=2), allowed.cumsum(axis=2).argmax(axis=2)])
        mixtures.append(Mixture(np.array([0.6, 0.4]), first_and_last))
    mixed = Plan(Policies.from_mixtures(problem, problem.type_of, mixtures), "test", Status.OPTIMAL)
    reports = [evaluate(plan, episodes=2500, seed=7) for plan in (mixed, Random().plan(problem))]
    reports.append(evaluate(lambda observation: observation["states"] % 2, problem, episodes=20, seed=7))
    names = "mean_return", "return_standard_error", "violation_frequency", "any_violation_frequency", "mean_use"
    return tuple(checksum(*(getattr(one, name) for name in (*names, "step_use_quantiles"))) for one in reports)


@pytest.mark.parametrize("domain", IDS)
def test_seeded_episodes_are_those_of_the_release(domain):
    assert episode_checksums(domain) == EPISODES[domain]


@pytest.mark.parametrize("domain", IDS)
def test_seeded_reports_are_those_of_the_release(domain):
    assert report_checksums(domain) == REPORTS[domain]
