"""Collect a rollout with masks in Tianshou, and bring its policy back into `compare`. Needs tianshou 2."""

import torch
from pettingzoo.utils import parallel_to_aec
from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
from tianshou.data import Batch, Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv, PettingZooEnv
from tianshou.utils.net.common import Net

import mmdp_gym
from mmdp_gym.envs import TeamParallelEnv, make_problem
from mmdp_gym.planners import Dynamic
from mmdp_gym.rl import tabulate


def collect_and_compare(problem):
    ours = TeamParallelEnv(problem, uniform=True, mask_in_observation=True)
    observed, actions = ours.observation_space("agent_0")["observation"], ours.action_space("agent_0")
    network = Net(state_shape=observed.shape, action_shape=actions.n, hidden_sizes=[32])
    shared = DiscreteQLearningPolicy(model=network, action_space=actions, eps_inference=0.3)
    steps = problem.n_agents * problem.horizon
    buffer = VectorReplayBuffer(steps, 1)
    collector = Collector(shared, DummyVectorEnv([lambda: PettingZooEnv(parallel_to_aec(ours))]), buffer, True)
    collector.collect(n_episode=1, reset_before_collect=True, gym_reset_kwargs={"seed": 0})
    rollout = buffer[:]
    assert rollout.obs.mask[range(len(rollout)), rollout.act].all(), "a forbidden action was taken"
    print(f"{len(rollout)} agent steps, with {(~rollout.obs.mask).sum()} actions masked out")

    def policy(observations, masks):
        return shared(Batch(obs=Batch(obs=observations["observation"], mask=masks), info={})).act

    print(mmdp_gym.compare(problem, {"dynamic": Dynamic(), "untrained": tabulate(policy, ours)}))


torch.manual_seed(0)
for domain in ("maze", "charging"):
    collect_and_compare(make_problem(domain, n_agents=4))
