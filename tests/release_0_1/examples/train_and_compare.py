"""Train two learners on a small TCL problem, and measure them beside the planners. Needs the rl extra."""

import mmdp_gym
from mmdp_gym.envs import make_problem
from mmdp_gym.planners import Dynamic, Random, Unconstrained
from mmdp_gym.rl import PPO, PPOLagrangian

STEPS = 8000  # enough to show the way; the learners need about 1_000_000 to do their best

problem = make_problem("tcl", n_agents=8, horizon=12)

print(f"{'':16}{'return':>10}{'worst limit violated':>24}{'exact':>8}")
for planner in (Random(), Unconstrained(), Dynamic(alpha=0.05), PPO(steps=STEPS), PPOLagrangian(steps=STEPS)):
    plan = planner.plan(problem)
    report = mmdp_gym.evaluate(plan, problem, episodes=10_000, seed=0)
    risk = mmdp_gym.exact_risk(plan).probability.max()
    print(f"{planner.name:16}{report.mean_return:10.2f}{report.max_violation_frequency:24.3f}{risk:8.3f}")
