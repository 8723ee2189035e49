"""A run folder: a policy with all that it needs.

run.json                 the seed and the request; its presence marks the folder as a run
experiment.toml, files/  the experiment as trained on, after any pilot data, and the files that it names
agent.toml               the recipe, with every default written out
policy.safetensors       the latest network and its value scale
worth.json               what adapting is worth, the fixed design, and which of the two the run uses
checkpoint.safetensors   what `--resume` needs
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from doe_rl.agents.family import moved_far, reframed
from doe_rl.agents.network import Network, load_network
from doe_rl.agents.optimised import first_plan
from doe_rl.agents.policies import FixedPolicy, LearnedPolicy
from doe_rl.agents.recipe import Recipe, load_recipe
from doe_rl.agents.switching import SwitchingPolicy, can_switch
from doe_rl.experiments.experiment import EXPERIMENT_FILE, RUN_FILE, Experiment, load_experiment
from doe_rl.support.errors import UserError
from doe_rl.support.outputs import Output, claim_empty
from doe_rl.support.storage import json_text, read_json, write_json

_RECIPE, _WORTH = "agent.toml", "worth.json"
PARTS = ("agent", "network", "search", "fixed")


@dataclass(frozen=True)
class Run:
    """A training run. It can stand wherever the path of its folder can.

    Public: `folder`, `experiment` and `worth`.
    """

    folder: Path

    def __fspath__(self) -> str:
        return str(self.folder)

    @cached_property
    def experiment(self) -> Experiment:
        return load_experiment(self.folder / EXPERIMENT_FILE)

    @property
    def recipe(self) -> Recipe:
        return load_recipe(self.folder / _RECIPE)

    @property
    def request(self) -> dict[str, Any]:
        return read_json(self.folder / RUN_FILE, "run")

    @property
    def policy_file(self) -> Path:
        return self.folder / "policy.safetensors"

    @property
    def checkpoint_file(self) -> Path:
        return self.folder / "checkpoint.safetensors"

    def network(self) -> tuple[Network, dict[str, Any]]:
        """The latest network, and notes on how far its training got."""
        if not self.policy_file.exists():
            raise UserError(f"{self.folder} has no policy yet. Continue its training with --resume.")
        return load_network(self.policy_file)

    @property
    def worth(self) -> dict[str, Any] | None:
        """What adapting was found to be worth, as `doe-rl train --json` prints it. None if that was not measured."""
        if not (self.folder / _WORTH).is_file():
            return None
        worth = read_json(self.folder / _WORTH, "worth")
        return {key: value for key, value in worth.items() if key not in ("format", "kind")}

    def save_worth(self, worth: dict[str, Any] | None) -> None:
        if worth is None:
            (self.folder / _WORTH).unlink(missing_ok=True)
        else:
            write_json(self.folder / _WORTH, "worth", worth)

    def policy_for(self, experiment: Experiment, part: str | None = None) -> LearnedPolicy | FixedPolicy:
        """The policy that the run uses, or one of its `PARTS`.

        Those are the agent as its recipe deploys it, its network alone, its network with search, and the fixed design.
        """
        if part is None and (self.worth or {}).get("uses") == "fixed":  # that verdict holds for its own prior only
            part = "agent" if self.plans and moved_far(self.experiment, experiment, family=False) else "fixed"
        self.require_alike(experiment, any_budget=self.plans and part != "fixed")
        if part == "fixed":
            if (design := self.design_for(experiment)) is None:
                raise UserError(f"{self.folder} holds no fixed design. Use the policy 'optimised'.")
            return design
        if part in (None, "agent"):
            if self.plans:
                return self.agent_for(experiment, self.design_for(experiment))
            return LearnedPolicy(self.network()[0], self.recipe)
        recipe, network = self.recipe, self.network()[0]
        network = reframed(network, self.experiment, experiment) if self.plans else network
        if part == "search" and recipe.algorithm != "alphazero":
            raise UserError(f"{self.folder} was trained by {recipe.algorithm}, which does not search. Drop ':search'.")
        simulations = (recipe.deployment.simulations or recipe.search.simulations) if part == "search" else 0
        deployment = recipe.deployment.model_copy(update={"simulations": simulations})
        return LearnedPolicy(network, recipe.model_copy(update={"deployment": deployment}))

    @property
    def plans(self) -> bool:
        """Whether its agent checks the network against a plan, and so serves a family of experiments."""
        return self.recipe.deployment.plan and self.worth is not None and can_switch(self.experiment)

    def out_of_reach(self, experiment: Experiment, part: str | None = None) -> list[str]:
        """What has moved too far from the run's own experiment for this part of it."""
        return moved_far(self.experiment, experiment, family=self.serves_family(experiment, part))

    def serves_family(self, experiment: Experiment, part: str | None = None) -> bool:
        return part in (None, "agent") and self.plans and can_switch(experiment)

    def design_for(self, experiment: Experiment) -> FixedPolicy | None:
        design = (self.worth or {}).get("design") if experiment.decisions == self.experiment.decisions else None
        return FixedPolicy(experiment.actions.listed(design)) if design else None

    def agent_for(self, experiment: Experiment, design: FixedPolicy | None) -> LearnedPolicy:
        """With a plan that starts from `design`, if the recipe and both experiments allow one."""
        recipe, network = self.recipe, reframed(self.network()[0], self.experiment, experiment)
        if recipe.deployment.plan and can_switch(self.experiment) and can_switch(experiment):
            return SwitchingPolicy(network, recipe, first_plan(experiment, design))
        return LearnedPolicy(network, recipe)

    def require_alike(self, experiment: Experiment, *, any_budget: bool = False) -> None:
        """The network must be able to read this experiment's observations, and mean the same by each action."""
        mine, theirs = _interface(self.experiment), _interface(experiment)
        if not mine["limits on"]:  # it can ignore limits that it never saw
            del mine["limits on"]
        if any_budget:
            del mine["budget.decisions"]
        for what in mine:
            if mine[what] != theirs[what]:
                raise UserError(
                    f"{self.folder} was trained with {what} {mine[what]}, but '{experiment.name}' has {theirs[what]}. "
                    "Use the run folder as the experiment, or train anew."
                )

    def save_recipe(self, recipe: Recipe) -> None:
        if recipe != self.recipe:
            Output(self.folder, "train").write_beside({_RECIPE: _recipe_text(recipe)})


def is_run(folder: str | Path | Run) -> bool:
    return (Path(folder) / RUN_FILE).is_file()


def open_run(folder: str | Path | Run) -> Run:
    if not is_run(folder):
        raise UserError(
            f"{Path(folder)} is not a run folder: it has no {RUN_FILE}. Name one that `doe-rl train` wrote."
        )
    read_json(Path(folder) / RUN_FILE, "run")
    return Run(Path(folder))


def require_free(folder: Path) -> Output:
    if is_run(folder):
        raise UserError(f"{folder} already holds a run. Continue it with --resume, or choose another --out.")
    return claim_empty(folder, "train")


def create_run(folder: Path, experiment: Experiment, recipe: Recipe, request: dict[str, Any]) -> Run:
    files = {**experiment.as_files(EXPERIMENT_FILE), _RECIPE: _recipe_text(recipe), RUN_FILE: json_text("run", request)}
    require_free(folder).write(files)
    return Run(folder)


def _recipe_text(recipe: Recipe) -> str:
    return tomli_w.dumps(recipe.model_dump(exclude_none=True))


def _interface(experiment: Experiment) -> dict[str, Any]:
    model, moves = experiment.model, experiment.actions.moves
    return {
        "the channels": [f"{channel.name} {channel.unit}".strip() for channel in (*model.inputs, *model.outputs)],
        "the unknowns": experiment.parameter_names,
        "budget.decisions": experiment.decisions,
        "actions.sub_steps": experiment.sub_steps,
        "the steps": moves.increments.tolist(),
        "the levels": np.where(np.isnan(moves.levels), None, moves.levels).tolist(),  # type: ignore[call-overload]
        "the ranges": [[item.move, item.input, *item.span.model_dump().values()] for item in experiment.actions.ranges],
        "limits on": [experiment.output_names[output] for output in experiment.actions.limited],
    }
