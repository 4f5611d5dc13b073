"""`export`: a saved plan as tables for devices."""

from typing import Annotated

import typer

from mmdp_gym import files
from mmdp_gym.checks import whole_number
from mmdp_gym.cli import options, terminal
from mmdp_gym.errors import InputError
from mmdp_gym.files.agent_names import AgentFinder
from mmdp_gym.files.export import is_one_table
from mmdp_gym.labels import counted
from mmdp_gym.model.agent import agent_label
from mmdp_gym.model.problem import Problem


def export(
    file: options.PlanFile,
    output: Annotated[
        str,
        typer.Option("--output", "-o", metavar="FILE.csv", help="Where to write the table; with --all, or a folder."),
    ],
    agent: Annotated[
        str | None, typer.Option(metavar="I|NAME", help="Which agent: its number from 0, or its name.  [default: 0]")
    ] = None,
    everyone: Annotated[
        bool, typer.Option("--all", help="All agents: in one table, or in a folder with a file for each.")
    ] = False,
    from_step: Annotated[
        int | None, typer.Option(metavar="T", help="Number the steps from T.  [default: 0, or where a replan starts]")
    ] = None,
) -> None:
    """Write the policy of one agent, or of all, as a plain table.

    A device can run it without this package: before each episode it draws one table by weight, independently of all
    other devices. In each step it draws an action by probability among that table's rows for the step and its state.

    For reports as CSV, give --csv to evaluate, compare or frontier.
    """
    if everyone and agent is not None:
        raise InputError("give --agent or --all, not both")
    whole_number("--from-step", from_step or 0, least=0)
    if not everyone or is_one_table(output):
        options.check_outputs(output, inputs=[file])
    with terminal.working():
        saved = files.load_plan(file)
        problem = saved.problem
        first_step = saved.first_step if from_step is None else from_step
        if everyone:
            files.export_policies(saved, output, first_step=first_step)
            written = f"the policies of {counted(problem.n_agents, 'agent')}"
        else:
            number = 0 if agent is None else _agent_number(agent, problem)
            files.export_policy(saved, number, output, first_step=first_step)
            written = f"the policy of {agent_label(number, problem.roster.names[problem.type_of[number]])}"
            if agent is None and problem.n_agents > 1:
                written += " (--all writes every agent's)"
    steps = f", with steps from {first_step}" if first_step else ""
    terminal.tell(f"wrote {written} to {output}{steps}")


def _agent_number(text: str, problem: Problem) -> int:
    """Digits are a number, unless only a name fits them, such as that of a meter."""
    if text.isdecimal() and int(text) < problem.n_agents:
        return int(text)
    finder = AgentFinder(problem)
    return int(text) if text.isdecimal() and text not in finder else finder.only(text)
