"""How fair the benchmark's verdict is to a policy that can only be sampled.

    python benchmarks/verdicts.py

Dynamic's plan, which uses nearly all its alpha, enters as itself and behind a plain function. So does a plan whose risk
is a quarter above the alpha that it is held to.
"""

import numpy as np

import mmdp_gym
from mmdp_gym.envs import make_problem
from mmdp_gym.planners import Dynamic

SEEDS = range(101, 121)
# Scores this close count as the same.
POINTS = 3


def plain_function(plan, seed):
    """Each agent draws its policy when an episode starts, and then acts on its own state."""
    rng = np.random.default_rng(seed)
    policies = []

    def act(observation):
        time = int(observation["time"])
        if time == 0:
            policies[:] = [plan.policy(agent, rng) for agent in range(plan.problem.n_agents)]
        return [policy.act(time, state) for policy, state in zip(policies, observation["states"].tolist(), strict=True)]

    return act


def main():
    problem = make_problem("tcl", n_agents=2, horizon=6, limits=1, n_states=6)
    plan = Dynamic(0.05).plan(problem)
    risk = float(mmdp_gym.exact_risk(plan).probability.max())
    functions = {seed: plain_function(plan, seed) for seed in SEEDS}
    for ratio in (1, 1.25):
        instance = mmdp_gym.Instance(problem, alpha=risk / ratio, reference=plan.expected_value)
        result = mmdp_gym.benchmark({"plan": plan, "function": functions}, {"tcl": instance}, SEEDS)
        exact, sampled = (matrix[:, 0] for matrix in result.score_matrices().values())
        episodes = [row["episodes"] for row in result.rows if row["planner"] == "function"]
        print(
            f"risk {ratio} times alpha: the plan scores {exact[0]:.1f}, the function {sampled.min():.1f} to "
            f"{sampled.max():.1f} after {min(episodes):,} to {max(episodes):,} episodes. It scores in "
            f"{np.count_nonzero(sampled)} of {len(SEEDS)} seeds, and within {POINTS} points of the plan in "
            f"{np.count_nonzero(abs(sampled - exact) <= POINTS)}."
        )


if __name__ == "__main__":
    main()
