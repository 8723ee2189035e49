"""Users' own policies, which read Gymnasium's observations and give its actions."""

import inspect
import io
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from doe_rl.envs.episodes import Episodes
from doe_rl.envs.spaces import read_actions
from doe_rl.experiments.consent import require_file_consent
from doe_rl.experiments.rules.actions import best_allowed
from doe_rl.support.errors import UserError, suggest
from doe_rl.support.notices import Notice, announce

_DEFAULT_NAME = "policy"


class OwnPolicy:
    """A function of one observation, or an object whose `predict` is one.

    It is also given `deterministic=True` and `action_masks`, if it names them. It may return the action, or a pair of
    the action and None as Stable-Baselines3 does. A move that is not allowed gives way to the most similar that is.
    """

    def __init__(self, source: Any, name: str | None = None) -> None:
        self.function: Callable[..., Any] = getattr(source, "predict", source)
        self.name = name or getattr(source, "__name__", type(source).__name__)
        if not callable(self.function):
            raise UserError(f"A policy is a name, a path, a function or an object with `predict`; got {source!r}.")
        try:
            self.keywords = {"deterministic", "action_masks"} & inspect.signature(self.function).parameters.keys()
        except ValueError:  # a built-in
            self.keywords = set()
        self._has_warned = False

    def act(self, episodes: Episodes, generator: np.random.Generator) -> np.ndarray:
        actions = episodes.experiment.actions
        choices = actions.choices(np.zeros(len(episodes)))
        for episode in np.flatnonzero(~episodes.done).tolist():
            masks = episodes.masks[[episode]]
            given = self.ask(episodes.observations[episode].copy(), masks[0].copy())
            try:
                choices[episode] = actions.choices(read_actions(given, actions, masks, ()))[0]
            except UserError as error:
                raise UserError(f"Policy '{self.name}' gave no action of this experiment. {error}") from None
            if not masks[0, move := int(choices[episode, 0])]:
                choices[episode, 0] = self._substitute(episodes, episode, move)
        return actions.from_choices(choices)

    def ask(self, observation: np.ndarray, mask: np.ndarray) -> Any:
        offered = {"deterministic": True, "action_masks": mask}
        try:
            answer = self.function(observation, **{key: offered[key] for key in self.keywords})
        except Exception as error:
            raise UserError(f"Policy '{self.name}' raised {error!r}. Correct it.") from error
        if isinstance(answer, tuple) and len(answer) == 2 and not np.isscalar(answer[1]):
            if answer[1] is not None:
                raise UserError(f"Policy '{self.name}' keeps a state between decisions. Use one that does not.")
            return answer[0]
        return answer

    def _substitute(self, episodes: Episodes, episode: int, move: int) -> int:
        actions, step = episodes.experiment.actions, episodes.experiment.layout.step
        if not self._has_warned:
            self._has_warned = True
            text = f"Policy '{self.name}' chose moves that pass a limit. The most similar allowed move was taken."
            announce(Notice("policy-masked", f"{text} Give it an argument `action_masks` to see which are allowed."))
        moves = actions.moves
        changes = np.where(np.isnan(moves.levels), moves.increments, moves.levels - episodes.positions[episode])
        distances = np.linalg.norm((changes - changes[move]) / np.where(step > 0, step, 1.0), axis=1)
        return int(best_allowed(episodes.masks[[episode]], -distances[None])[0])


def load_function(path: Path, name: str | None) -> OwnPolicy:
    """The function or object `name` of a Python file."""
    code, name = require_file_consent(path, "Python code as a policy"), name or _DEFAULT_NAME
    module = types.ModuleType(f"doe_rl_policy_{path.stem}")
    module.__file__ = str(path)
    # Dataclasses look their module up. Once it is gone, the policy pickles by value and so reaches other processes.
    sys.modules[module.__name__] = module
    try:
        exec(compile(code, str(path), "exec"), vars(module))
    except Exception as error:
        raise UserError(f"{path}: running it raised {error!r}. Correct it.") from error
    finally:
        del sys.modules[module.__name__]
    if name not in vars(module):
        known = [key for key in vars(module) if not key.startswith("_")]
        raise UserError(f"{path} defines no '{name}'. Name the policy as {path.name}:NAME. {suggest(name, known)}")
    return OwnPolicy(vars(module)[name], f"{path}:{name}")


def load_sb3_model(path: Path, wanted: tuple[Any, Any], experiment: str) -> OwnPolicy:
    """The policy of a model that any algorithm of Stable-Baselines3 saved, if it has the `wanted` spaces."""
    content = require_file_consent(path, "the pickled code of a Stable-Baselines3 model")
    from stable_baselines3.common.save_util import load_from_zip_file

    try:
        data: Any
        data, weights, _ = load_from_zip_file(io.BytesIO(content), device="cpu")
        spaces, options = (data["observation_space"], data["action_space"]), dict(data["policy_kwargs"])
        if data.get("use_sde"):
            options["use_sde"] = True
        policy = data["policy_class"](*spaces, lambda _: 0.0, **options)
        policy.load_state_dict(weights["policy"])
    except Exception as error:
        raise UserError(f"{path}: not a model that Stable-Baselines3 saved ({error!r}). Check the path.") from error
    for what, theirs, ours in zip(("observations", "actions"), spaces, wanted, strict=True):
        if theirs != ours:
            raise UserError(
                f"{path} was trained with the {what} {theirs}, but '{experiment}' has {ours}. "
                "Use the experiment that it learnt on."
            )
    return OwnPolicy(policy, str(path))
