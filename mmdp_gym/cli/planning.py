"""`plan`: making a plan file."""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

from mmdp_gym import files
from mmdp_gym.cli import loading, options, replanning, saving, terminal
from mmdp_gym.cli.limit_options import LimitSheet
from mmdp_gym.errors import InputError
from mmdp_gym.experiments.result_table import headline
from mmdp_gym.experiments.specs import Settings, make_entrant, make_planner
from mmdp_gym.experiments.trial import Trial, reporting_as
from mmdp_gym.files.formats import holds_plan
from mmdp_gym.plans.plan import Plan
from mmdp_gym.runtime.clock import Clock, stopping_on_interrupt
from mmdp_gym.runtime.status import Status

if TYPE_CHECKING:
    from mmdp_gym.planners.calibration.planner import Calibrator


def plan(
    source: options.Source,
    output: Annotated[str, typer.Option("--output", "-o", metavar="FILE", help="Where to save the plan.")],
    *,
    parameters: options.DomainParameters,
    sheet: LimitSheet,
    replan: replanning.Replan,
    planner: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="See `mmdp-gym list`. It may carry settings: dynamic:inner=cmdp.  [default: direct]"
        ),
    ] = None,
    alpha: options.Alpha = None,
    shared: options.PlannerSettings,
    calibrate: Annotated[
        bool, typer.Option("--calibrate", help="Make a joint alpha hold on a new day, by tests on held-out days.")
    ] = False,
    confidence: Annotated[
        float | None, typer.Option(metavar="P", help="Calibrate so that alpha holds for this plan, this surely.")
    ] = None,
    days: options.DayFiles = None,
    json: options.Json = False,
) -> None:
    """Make a plan, and save it with its problem.

    On Ctrl-C or at the time limit, the best valid plan so far is saved, and marked as such.

    With --calibrate, alpha holds on a new day of the same kind as the --days, or as those of a table of charging
    sessions. Otherwise half of the problem's scenarios are held out, such as the days that --limits and --every cut
    from a sheet.

    With --from-step and --states it plans the rest of an episode, and alpha covers those steps alone. SOURCE and
    --limits still describe the whole episode. If SOURCE is a plan, its --alpha and --joint carry over, and with
    --calibrate its --confidence.
    """
    from mmdp_gym.envs.domain import Domain
    from mmdp_gym.experiments.entrants import Planning

    settings = shared.on(source, alpha)
    options.check_outputs(output, inputs=[source, sheet.path, replan.states, *options.day_files(days)])
    calibrate = calibrate or confidence is not None or bool(days)
    trial = Trial(name := "calibrate" if calibrate else "direct" if planner is None else planner)
    with terminal.working(), reporting_as(name):
        found = parameters.find(source)
        if isinstance(found, Domain):
            saving.check_domain_can_be_saved(found)
        earlier = files.load_plan(found) if replan.states and isinstance(found, str) and holds_plan(found) else None
        if earlier and earlier.first_step:
            raise InputError(
                f"{source} covers only the steps from {earlier.first_step}; replan from the whole episode's plan"
            )
        if earlier and alpha is None:
            settings = _with_tolerance_of(earlier, settings)
        if earlier and earlier.calibration and confidence is None:
            confidence = earlier.calibration.confidence
        calibrator = _calibrator(planner, settings, confidence, days) if calibrate else None
        chosen = Planning(calibrator) if calibrator else make_entrant(name, settings)
        if not chosen.makes_plan:
            raise InputError(f"--planner {name} gives no policy per agent to save; `mmdp-gym compare` measures it")
        loaded = loading.Loaded(earlier.problem) if earlier else loading.load(found, sheet)
        problem = replan.apply(sheet.apply(loaded.problem))
        if settings.own_spending:
            problem = problem.with_own_spending()
        if calibrator and loaded.account and not days:
            if replan.states or not loaded.recorded:
                raise InputError("--calibrate needs the table's recorded days: hold some out, and plan whole episodes")
            chosen = Planning(replace(calibrator, days=loaded.days_under(problem)))
        saving.check_problem_can_be_saved(problem, is_domain=isinstance(found, Domain))
        trial.enter(chosen, problem)
        assert trial.plan is not None
        made = replan.mark(trial.plan)
        trial.take_plan(made)
        with stopping_on_interrupt(clock := Clock()):  # a first Ctrl-C waits for the file
            made.save(output)
        if not clock.interrupted:
            with suppress(KeyboardInterrupt):  # the plan is safe, and the user should hear that
                trial.compute_risk()
    result = trial.result()
    if json:
        terminal.print_json({"results": [result.row()]})
    else:
        terminal.print_results(headline(source, problem, [result]), [result])
        terminal.print_text(f"Saved the plan to {output}")
    if made.status is Status.INTERRUPTED or clock.interrupted:
        raise typer.Exit(terminal.INTERRUPTED)


def _calibrator(spec: str | None, settings: Settings, confidence: float | None, days: list[str] | None) -> "Calibrator":
    from mmdp_gym.planners.calibration.planner import Calibrator

    inner = make_planner(spec, replace(settings, time_limit=None, own_spending=False)) if spec else None
    alpha = getattr(inner, "alpha", settings.alpha)
    return Calibrator(options.days_from(days), alpha, confidence, settings.seed, inner, time_limit=settings.time_limit)


def _with_tolerance_of(plan: Plan, settings: Settings) -> Settings:
    if plan.alpha is None:  # a promise over time does not carry over to a part of one day
        return settings
    return replace(settings, alpha=float(np.min(plan.alpha)), joint=plan.joint or settings.joint)
