"""From a learned policy to a Plan: its action probabilities for every agent, step and state."""

from typing import cast

from mmdp_gym.errors import InputError
from mmdp_gym.model.problem import Problem
from mmdp_gym.plans.plan import Plan
from mmdp_gym.rl.adapters.per_agent import PerAgent
from mmdp_gym.rl.extra import is_sb3_model, is_vec_env
from mmdp_gym.rl.plan_tables import learned_plan
from mmdp_gym.rl.predictor import Learned
from mmdp_gym.rollouts.stages import days_of, problem_of


def tabulate(model: Learned | PerAgent, problem: object = None, *, deterministic: bool = False) -> Plan:
    """Turn a policy that acts for each agent alone into a plan, for `exact_risk`, `save` and `export`.

    Args:
        model: a Stable-Baselines3 model trained on a `SharedVecEnv` or on the PettingZoo env, a function as for
            `PerAgent`, or a `PerAgent`. A DQN gives its greedy policy.
        problem: a Problem, or the env of training: the PettingZoo env with its wrappers, or a `VecEnv` such as a
            restored `VecNormalize`. A `PerAgent` needs none. For a model trained on a `SharedVecEnv` the problem may
            have another team, with the same horizon and no more states or actions.
        deterministic: take the likeliest action, rather than the policy's probabilities.

    Returns:
        The plan that acts as the policy does. As in the env, a forbidden action runs the first allowed one.

    Raises:
        InputError: if the policy depends on more than the step and an agent's own state, as it does under a frame
            stack. For wrappers and functions that is found by trial, in a few episodes.
    """
    if is_vec_env(problem):
        from mmdp_gym.rl.adapters.vec_envs import unwrap_vec_env

        unwrapped, problem = unwrap_vec_env(model, problem)
        model = cast("Learned | PerAgent", unwrapped)
        if days_of(problem) is not None:
            problem = problem_of(problem)
    if isinstance(model, PerAgent):
        policies = model.policies(deterministic)
        return learned_plan(policies if problem is None else policies.on(_checked(problem)))
    if is_sb3_model(model):
        from mmdp_gym.rl.adapters.attached import checked_attachment
        from mmdp_gym.rl.adapters.sb3_models import TrainedModel
        from mmdp_gym.rl.adapters.shared_tables import is_shared_model, shared_policies

        trained = TrainedModel.of(model)
        if is_shared_model(trained):
            checked_attachment(trained)
            return learned_plan(shared_policies(trained, _checked(problem), deterministic))
        if not trained.acts_for_one_agent:
            raise InputError("only a model trained on a SharedVecEnv or on the PettingZoo env can be tabulated")
    return learned_plan(PerAgent(model, problem).policies(deterministic))


def _checked(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(
            f"for this policy tabulate takes a Problem, such as env.problem, not a {type(problem).__name__}"
        )
    return problem
