"""`plan`: making a plan file."""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

from mmdp_gym import files
from mmdp_gym.cli import limit_options, options, replanning, results, saving, terminal
from mmdp_gym.errors import InputError
from mmdp_gym.experiments.specs import Settings, make_planner
from mmdp_gym.experiments.trial import Trial, reporting_as
from mmdp_gym.files.formats import holds_plan
from mmdp_gym.plans.plan import Plan
from mmdp_gym.runtime.clock import Clock, stopping_on_interrupt
from mmdp_gym.runtime.status import Status

if TYPE_CHECKING:
    from mmdp_gym.planners import Planner


def plan(
    context: typer.Context,
    source: options.Source,
    output: Annotated[str, typer.Option("--output", "-o", metavar="FILE", help="Where to save the plan.")],
    agents: options.Agents = None,
    horizon: options.Horizon = None,
    assignments: options.Assignments = None,
    limits: limit_options.Limits = None,
    columns: limit_options.Columns = None,
    start: limit_options.Start = None,
    end: limit_options.End = None,
    every: limit_options.Every = None,
    worksheet: limit_options.Worksheet = None,
    skip_incomplete: limit_options.SkipIncomplete = False,
    from_step: replanning.FromStep = None,
    states: replanning.States = None,
    used: replanning.Used = None,
    planner: Annotated[
        str, typer.Option(metavar="NAME", help="See `mmdp-gym list`. It may carry settings: dynamic:inner=cmdp.")
    ] = "direct",
    alpha: options.Alpha = Settings.alpha,
    joint: options.Joint = False,
    seed: options.Seed = Settings.seed,
    time_limit: options.TimeLimit = None,
    steps: options.Steps = None,
    calibrate: Annotated[
        bool, typer.Option("--calibrate", help="Make a joint alpha hold on a new day, by tests on held-out days.")
    ] = False,
    confidence: Annotated[
        float | None, typer.Option(metavar="P", help="Calibrate so that alpha holds for this plan, this surely.")
    ] = None,
    days: options.Days = None,
    json: options.Json = False,
) -> None:
    """Make a plan, and save it with its problem.

    On Ctrl-C or at the time limit, the best valid plan so far is saved, and marked as such.

    With --calibrate, alpha holds on a new day of the same kind as the --days. Without those, half of the problem's
    scenarios are held out, such as the days that --limits and --every cut from a sheet.

    With --from-step and --states it plans the rest of an episode, and alpha covers those steps alone. SOURCE and
    --limits still describe the whole episode. If SOURCE is a plan, its --alpha and --joint carry over.
    """
    from mmdp_gym.experiments.sources import built

    settings = Settings(alpha=alpha, joint=joint, seed=seed, time_limit=time_limit, steps=steps)
    settings = options.settings_for(context, source, settings)
    sheet = limit_options.LimitSheet(limits, columns, start, end, every, worksheet, skip_incomplete)
    replan = replanning.Replan(from_step, states, used)
    replan.check()
    options.check_outputs(output, inputs=[source, limits, states, *options.day_files(days)])
    calibrate = calibrate or confidence is not None or bool(days)
    trial = Trial("calibrate" if calibrate else planner)
    with terminal.working(), reporting_as(trial.label):
        found = options.source_from(source, agents, horizon, assignments)
        if not isinstance(found, str):
            saving.check_domain_can_be_saved(found)
        earlier = files.load_plan(found) if states and isinstance(found, str) and holds_plan(found) else None
        if earlier and (first_step := replanning.first_step_of(earlier)):
            raise InputError(f"{source} covers only the steps from {first_step}; replan from the whole episode's plan")
        if earlier and not _is_given(context, "alpha"):
            settings = _with_tolerance_of(earlier, settings)
        if calibrate:
            chosen = _calibrator(planner if _is_given(context, "planner") else None, settings, confidence, days)
        else:
            chosen = make_planner(planner, settings)
        if not chosen.makes_plan:
            raise InputError(f"--planner {planner} gives no policy per agent to save; `mmdp-gym compare` measures it")
        problem = replan.apply(sheet.apply(earlier.problem if earlier else built(found)))
        saving.check_problem_can_be_saved(problem, is_domain=not isinstance(found, str))
        made = trial.make_plan(chosen, problem)
        if from_step:
            trial.note = "; ".join(filter(None, [made.note, replanning.NOTE.format(from_step)]))
            made = replace(made, note=trial.note)
        with stopping_on_interrupt(clock := Clock()):  # a first Ctrl-C waits for the file
            made.save(output)
        if not clock.interrupted:
            with suppress(KeyboardInterrupt):  # the plan is safe, and the user should hear that
                trial.compute_risk(made)
    if json:
        terminal.print_json({"results": [trial.row()]})
    else:
        results.print_results(results.headline(source, problem, [trial.row()]), [trial.row()])
        terminal.print_text(f"Saved the plan to {output}")
    if made.status is Status.INTERRUPTED or clock.interrupted:
        raise typer.Exit(terminal.INTERRUPTED)


def _calibrator(spec: str | None, settings: Settings, confidence: float | None, days: list[str] | None) -> "Planner":
    from mmdp_gym.planners.calibration.planner import DEFAULT_PLANNER, Calibrator

    inner = make_planner(spec, replace(settings, time_limit=None)) if spec else DEFAULT_PLANNER
    alpha = getattr(inner, "alpha", settings.alpha) if spec else settings.alpha
    listed = options.days_from(days)
    # One file holds the days as its scenarios.
    held_out = listed[0] if listed and len(listed) == 1 else listed
    return Calibrator(held_out, alpha, confidence, settings.seed, inner, time_limit=settings.time_limit)


def _is_given(context: typer.Context, parameter: str) -> bool:
    origin = context.get_parameter_source(parameter)
    return origin is not None and origin.name != "DEFAULT"


def _with_tolerance_of(plan: Plan, settings: Settings) -> Settings:
    if plan.alpha is None:
        return settings
    return replace(settings, alpha=float(np.min(plan.alpha)), joint=plan.joint or settings.joint)
