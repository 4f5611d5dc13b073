"""Collect a rollout with masks in TorchRL, and bring its policy back into `compare`. Needs torchrl."""

import gymnasium as gym
import torch
from tensordict.nn import TensorDictModule
from torchrl.envs import GymEnv, PettingZooWrapper
from torchrl.modules import MaskedCategorical, ProbabilisticActor

import mmdp_gym
from mmdp_gym.envs import TeamParallelEnv, make_problem
from mmdp_gym.planners import Dynamic
from mmdp_gym.rl import tabulate


def collect_and_compare(problem):
    ours = TeamParallelEnv(problem, uniform=True, mask_in_observation=True)
    env = PettingZooWrapper(ours, group_map={"agents": ours.possible_agents}, categorical_actions=True, seed=0)
    observed, actions = ours.observation_space("agent_0")["observation"], ours.action_space("agent_0")
    network = torch.nn.Linear(observed.shape[0], actions.n)
    actor = ProbabilisticActor(
        TensorDictModule(network, [("agents", "observation", "observation")], [("agents", "logits")]),
        in_keys={"logits": ("agents", "logits"), "mask": ("agents", "action_mask")},
        out_keys=[("agents", "action")],
        distribution_class=MaskedCategorical,
    )
    rollout = env.rollout(problem.horizon, actor)
    masks, replaced = rollout["agents", "action_mask"], rollout["next", "agents", "info", "action_replaced"]
    assert not replaced.any(), "a forbidden action was taken"
    print(f"{len(rollout)} steps, with {(~masks).sum()} actions masked out")

    @torch.no_grad()
    def policy(observations, masks):
        logits = network(torch.as_tensor(observations["observation"]))
        return logits.masked_fill(~torch.as_tensor(masks), -torch.inf).softmax(-1)

    print(mmdp_gym.compare(problem, {"dynamic": Dynamic(), "untrained": tabulate(policy, ours)}))


torch.manual_seed(0)
for domain in ("maze", "charging"):
    collect_and_compare(make_problem(domain, n_agents=4))

# One controller for the whole team
for env_id in (name for name in gym.registry if name.startswith("mmdp_gym/")):
    settings = {"problem": make_problem("tcl")} if env_id == "mmdp_gym/Problem-v0" else {}
    print(env_id, len(GymEnv(env_id, categorical_action_encoding=True, **settings).rollout(1000)), "steps")
