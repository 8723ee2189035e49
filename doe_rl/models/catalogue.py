"""Finding a model by name.

Model `x` is the module `doe_rl.models.library.x`. It defines `Options`, the further keys of an experiment's `[model]`
table, and `build(options) -> Model`. The key `control` puts any 3D model under mixed control.
"""

import pkgutil
from collections.abc import Mapping
from functools import partial
from importlib import import_module
from typing import Any

from doe_rl.models import library
from doe_rl.models.base import Model
from doe_rl.models.mixed_control import with_control
from doe_rl.support.errors import UserError, require_known
from doe_rl.support.settings import validate


def model_names() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(library.__path__)]


def build_model(table: Mapping[str, Any], *, key: str = "model") -> Model:
    """The model that a `[model]` table describes. `key` names that table in error messages."""
    options = dict(table)
    if "name" not in options:
        raise UserError(f"{key}.name: this key is required. Choose from: {', '.join(model_names())}.")
    name = str(options.pop("name"))
    require_known([name], model_names(), where=f"{key}.name", kind="model")
    module = import_module(f"{library.__name__}.{name}")
    control = options.pop("control", None)
    model = module.build(validate(module.Options, options, where=f"{key}."))
    if control is not None:
        model = with_control(model, control, key=f"{key}.control")
    object.__setattr__(model, "rebuild", partial(build_model, dict(table), key=key))
    return model
