"""Results that are worked out when they are first asked for."""

import functools
from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar, cast

ResultT = TypeVar("ResultT")


def deferred(cls: type[ResultT], finish: Callable[[], Any], **known: Any) -> ResultT:
    """A dataclass with these `known` attributes. Reading any other field, or pickling, takes all from `finish()`."""
    result: Any = object.__new__(_unfinished(cast(Any, cls)))
    vars(result).update(known, _finish=finish)
    return cast(ResultT, result)


@functools.cache
def _unfinished(cls: Any) -> type:
    names = [item.name for item in fields(cls)]

    def finished(self: Any) -> Any:
        # Two threads may both finish. A lock would deadlock with that of `cached_property` under Python 3.11.
        if finish := vars(self).get("_finish"):
            whole = finish()
            vars(self).update({name: getattr(whole, name) for name in names})
            vars(self).pop("_finish", None)
        object.__setattr__(self, "__class__", cls)
        return self

    def reader(name: str) -> property:
        return property(lambda self: vars(self if name in vars(self) else finished(self))[name])

    pickling = {"__reduce_ex__": lambda self, protocol: finished(self).__reduce_ex__(protocol)}
    return type(cls.__name__, (cls,), {name: reader(name) for name in names} | pickling)
