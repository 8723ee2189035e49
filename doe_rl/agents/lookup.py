"""Finding a policy by name."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from doe_rl.agents.baselines.fixed_design import exhaustive_design
from doe_rl.agents.baselines.protocols import protocol_actions
from doe_rl.agents.optimised import optimised_policy, replan_policy
from doe_rl.agents.own import OwnPolicy, load_function, load_sb3_model
from doe_rl.agents.policies import FixedPolicy, GreedyPolicy, Policy, RandomPolicy
from doe_rl.agents.runs import PARTS, is_run, open_run
from doe_rl.agents.safety_filter import USUAL_RISK, SafetyFilter, within_risk
from doe_rl.envs.spaces import make_spaces
from doe_rl.experiments.experiment import Experiment
from doe_rl.support.errors import UserError, require_known, suggest
from doe_rl.support.notices import Notice

BUILT_IN = ("random", "greedy", "replan", "optimised", "exhaustive")


def find_policy(source: Any, experiment: Experiment, *, also: Sequence[str] = ()) -> Policy:
    """The policy that `source` is or names, held to the experiment's `budget.risk`.

    A name is a built-in policy, one of the experiment's `[protocols]`, RUN, RUN:PART, FILE.py, FILE.py:NAME or
    FILE.zip. An object is a `Policy`, a function, or has `predict`. `also` adds to the suggestions.
    """
    if isinstance(source, str | os.PathLike):
        return within_risk(_named(source, experiment, also), experiment)
    return within_risk(source if hasattr(source, "act") else OwnPolicy(source), experiment)


def split_name(name: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """The path in a policy's name, and any part of it that follows a colon."""
    before, _, part = os.fspath(name).rpartition(":")
    if before and not Path(name).exists() and Path(before).exists():
        return Path(before), part
    return Path(name), None


def other_prior(name: str | os.PathLike[str], experiment: Experiment) -> Notice | None:
    """A warning if `name` is a run that learnt on another prior or budget, and is not made to serve this one."""
    folder, part = split_name(name)
    if not is_run(folder):
        return None
    run, text = open_run(folder), f"{os.fspath(name)} was trained on another prior"
    if far := ", ".join(run.out_of_reach(experiment, part)):
        text = text if far != "budget.decisions" else text.replace("another prior", "another budget")
        if part is not None:
            return Notice("other-prior", f"{text}, far from this one in {far}. It may misjudge every step.")
        capped = len(experiment.actions.limited) and experiment.budget.risk is None
        how = f", at a risk of at most {USUAL_RISK:.0%} of passing a limit" if capped else ""
        remedy = "To use an agent, train one on this prior."
        return Notice("handover", f"{text}, far from this one in {far}, so 'replan' takes over{how}. {remedy}")
    if not run.serves_family(experiment, part) and run.experiment.prior.distributions != experiment.prior.distributions:
        return Notice("other-prior", f"{text}. To use that one, give the run as the experiment.")
    return None


def _named(name: str | os.PathLike[str], experiment: Experiment, also: Sequence[str]) -> Policy:
    if name == "random":
        return RandomPolicy()
    if name == "greedy":
        return GreedyPolicy()
    if name == "optimised":
        return optimised_policy(experiment, 1.0)
    if name == "exhaustive":
        return FixedPolicy(exhaustive_design(experiment, np.random.default_rng(0)))
    if isinstance(name, str) and name in experiment.settings.protocols:
        return FixedPolicy(protocol_actions(experiment, name))
    if name == "replan" and not is_run(name):
        return replan_policy(experiment)
    path, part = split_name(name)
    if path.suffix.lower() == ".py" and not path.is_dir():
        return load_function(path, part)
    if path.suffix.lower() == ".zip" and not path.is_dir():
        return load_sb3_model(path, make_spaces(experiment), experiment.name)
    if path.exists():
        run = open_run(path)
        require_known([] if part is None else [part], PARTS, where=os.fspath(name), kind="part of a run")
        mine, theirs = run.experiment, experiment
        if part is None and run.out_of_reach(experiment):
            run.require_alike(experiment, any_budget=run.plans)
            successor = replan_policy(experiment, None if theirs.goal.robust else run.design_for(experiment))
            capped = len(experiment.actions.limited) and experiment.budget.risk is None
            return SafetyFilter(successor, USUAL_RISK) if capped else successor
        # Its fixed design was made safe for the run's own cap and limits only.
        moved = (mine.budget.risk, mine.settings.limits) != (theirs.budget.risk, theirs.settings.limits)
        return within_risk(run.policy_for(experiment, part), experiment, even_fixed=moved and part is None)
    choices = [*BUILT_IN, *also, *experiment.settings.protocols]
    raise UserError(f"'{os.fspath(name)}' is neither a run folder nor a policy. {suggest(os.fspath(name), choices)}")
