"""What a decision can do to the inputs, and within which limits.

An *action* is the number of a move or, where the experiment has ranges, a choice (see `moves`). Several actions are
an array [n] or [n, 1 + R]. Every method takes both forms, and a bare number means the middle of each range.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from doe_rl.experiments.rules.action_settings import MOST_ACTIONS, MOST_RANGES, ActionSettings, Move, Span
from doe_rl.experiments.rules.moves import Moves, write_masks, write_path, write_ramps
from doe_rl.models.base import Model
from doe_rl.support.arrays import Flags, Floats, Ints, as_floats
from doe_rl.support.errors import UserError, require_at_most, require_known

Action = int | tuple[float, ...]


class Range(NamedTuple):
    """A value that the policy chooses: of which move, for which input, and whether it is added or set."""

    move: int
    channel: int
    input: str
    added: bool
    span: Span

    def value(self, share: float) -> float:
        low, high = self.span.low, self.span.high
        return low * (high / low) ** share if self.span.log else low + share * (high - low)

    def share(self, value: float) -> float:
        low, high = self.span.low, self.span.high
        return math.log(value / low) / math.log(high / low) if self.span.log else (value - low) / (high - low)


@dataclass(frozen=True, eq=False)
class Actions:
    names: list[str]
    moves: Moves
    ranges: list[Range]

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def owners(self) -> Ints:
        """The move [R] of each range."""
        return np.array([item.move for item in self.ranges], dtype=np.int64)

    @cached_property
    def limited(self) -> Ints:
        """The outputs that have a limit."""
        return np.flatnonzero(np.isfinite(self.moves.output_low) | np.isfinite(self.moves.output_high))

    def choices(self, actions: ArrayLike) -> Floats:
        """Several actions as choices [n, 1 + R]."""
        table = as_floats(actions)
        if table.ndim == 2:
            return table
        choices = np.full((len(table), 1 + len(self.ranges)), 0.5)
        choices[:, 0] = table
        return choices

    def from_choices(self, choices: Floats) -> np.ndarray:
        """As a policy returns them: whole numbers [n] unless there are ranges."""
        return choices if self.ranges else choices[:, 0].astype(np.int64)

    def listed(self, actions: ArrayLike) -> list[Action]:
        """Several actions as plain Python values, which compare and go into JSON."""
        if not self.ranges:
            return [int(move) for move in moves_in(actions)]
        return [(int(move), *shares) for move, *shares in self.choices(actions).tolist()]

    def masks(self, positions: Floats, loads: Ints) -> Flags:
        """Which moves [B, A] are allowed from `positions` [B, I], after `loads` [B] decisions."""
        masks = np.empty((len(positions), len(self)), dtype=bool)
        write_masks(self.moves, positions, loads, masks)
        return masks

    def ramps(self, positions: Floats, actions: ArrayLike, loads: Ints | None = None) -> Floats:
        """Total input values [B, sub-steps, I] of one action each."""
        loads = np.zeros(len(positions), dtype=np.int64) if loads is None else loads
        ramps = np.empty((len(positions), self.moves.sub_steps, len(self.moves.start)))
        write_ramps(self.moves, positions, loads, self.choices(actions), ramps)
        return ramps

    def resting(self, ends: Floats, loads: Ints) -> Floats:
        """The positions [B, I] once decision number `loads` [B] has gone to `ends`. A fresh specimen starts anew."""
        fresh = (self.moves.period > 0) & (loads % max(self.moves.period, 1) == 0)
        return np.where(fresh[:, None], self.moves.start, ends)

    def path(self, actions: ArrayLike | Sequence[Action], *, stop_at_limit: bool = False) -> Floats:
        """Total input values [T, I] of a sequence of actions from the start."""
        choices, start = self.choices(np.asarray(actions)), self.moves.start
        ramps = np.empty((len(choices), self.moves.sub_steps, len(start)))
        taken = write_path(self.moves, choices, start.copy(), np.empty(len(self), dtype=bool), ramps)
        if taken < len(choices) and not stop_at_limit:
            name = self.names[int(choices[taken, 0])]
            raise UserError(f"Action {taken + 1}, '{name}', passes a limit. Change one of them.")
        return ramps[:taken].reshape(-1, len(start))

    def rows_within(self, outputs: Floats) -> Ints:
        """How many rows [...] of `outputs` [..., T, O] come before the first that passes a limit. NaN passes none."""
        passed = ((outputs < self.moves.output_low) | (outputs > self.moves.output_high)).any(axis=-1)
        return np.logical_and.accumulate(~passed, axis=-1).sum(axis=-1)

    def values(self, action: Action, way: tuple[Floats, Floats] | None = None) -> dict[str, float]:
        """What an action adds or sets within each of its ranges.

        With the `way` that it took, the inputs [I] before and after it, the values are as the limits cut them short.
        """
        choice = self.choices([action])[0]
        own = [(item, share) for item, share in zip(self.ranges, choice[1:], strict=True) if item.move == choice[0]]
        if way is None:
            return {item.input: float(item.value(share)) for item, share in own}
        return {item.input: float(way[1][item.channel] - item.added * way[0][item.channel]) for item, _ in own}

    def describe(self, action: Action, way: tuple[Floats, Floats] | None = None) -> str:
        """The move's name and its values, such as "hold stress=120". `indices` reads it back."""
        values = (f"{name}={value:.6g}" for name, value in self.values(action, way).items())
        return " ".join([self.names[moves_in([action])[0]], *values])

    def choose(self, move: int, values: Mapping[str, float], *, where: str) -> Action:
        """The action that takes a move with these values for its ranges."""
        choice = self.choices([move])[0]
        own = {item.input: slot for slot, item in enumerate(self.ranges) if item.move == move}
        require_known(values, own, where=where, kind=f"range of '{self.names[move]}'")
        for name, slot in own.items():
            span = self.ranges[slot].span
            if not span.low <= values.get(name, math.nan) <= span.high:
                raise UserError(
                    f"{where}: '{self.names[move]}' needs {name}=VALUE, from {span.low:g} to {span.high:g}."
                )
            choice[1 + slot] = self.ranges[slot].share(values[name])
        return self.listed(choice[None])[0]

    def indices(self, names: Sequence[str], *, where: str) -> list[Action]:
        """The actions that `describe` would give these names."""
        return [self._read(name, where) for name in names]

    def random_sequence(
        self, decisions: int, generator: np.random.Generator, *, persistence: float = 0.0
    ) -> list[Action]:
        """Actions within the limits. Each repeats the last, where allowed, with probability `persistence`."""
        position, choices = self.moves.start[None], list[Floats]()
        for loads in np.arange(decisions)[:, None]:
            allowed = np.flatnonzero(self.masks(position, loads))
            if not allowed.size:
                break
            if choices and choices[-1][0] in allowed and generator.random() < persistence:
                choices.append(choices[-1])
            else:
                choices.append(np.append(generator.choice(allowed), generator.random(len(self.ranges))))
            position = self.resting(self.ramps(position, choices[-1:], loads)[:, -1], loads + 1)
        return self.listed(choices)

    def _read(self, text: str, where: str) -> Action:
        name, values = text, {}
        while self.ranges and name not in self.names and "=" in name.rpartition(" ")[2]:
            name, _, assignment = name.rpartition(" ")
            key, _, number = assignment.partition("=")
            try:
                values[key] = float(number)
            except ValueError:
                raise UserError(f"{where}: '{number}' in '{text}' is not a number.") from None
        require_known([name or text], self.names, where=where, kind="action")
        return self.choose(self.names.index(name), values, where=where)


def moves_in(actions: ArrayLike | Sequence[Action]) -> Ints:
    """The number [n] of each action's move."""
    table = np.asarray(actions)
    return (table[:, 0] if table.ndim == 2 else table).astype(np.int64)


def best_allowed(masks: Flags, merits: np.ndarray) -> Ints:
    """The allowed move [B] with the highest of `merits` [B, A]."""
    return np.where(masks, np.fmax(merits, -1e30), -np.inf).argmax(axis=1)


def make_actions(
    settings: ActionSettings, limits: Mapping[str, list[float]], model: Model, *, period: int = 0
) -> Actions:
    """`period` is the number of decisions per specimen, if there are several specimens."""
    inputs = model.input_names
    require_known(settings.inputs or [], inputs, where="actions.inputs", kind="input")
    require_known(settings.start, inputs, where="actions.start", kind="input")
    require_known(settings.per_specimen, inputs, where="actions.per_specimen", kind="input")
    require_known(limits, [*inputs, *model.output_names], where="limits", kind="input or output")
    moves = _all_moves(settings, model)
    names = [move.name or _default_name(move) for move in moves]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise UserError(f"actions: two actions are called '{repeated[0]}'. Remove or rename one.")

    low, high = _bounds(limits, inputs)
    start = as_floats([settings.start.get(name, 0.0) for name in inputs])
    for name, value, inside in zip(inputs, start, (low <= start) & (start <= high), strict=True):
        if not inside:
            raise UserError(
                f"limits.{name}: the start, {value}, lies outside. Widen them, or set actions.start.{name}."
            )
    ranges = [
        Range(number, channel, name, name in move.add, span)
        for number, move in enumerate(moves)
        for channel, name in enumerate(inputs)
        if isinstance(span := move.add.get(name, move.set.get(name)), Span)
    ]
    require_at_most(len(ranges), MOST_RANGES, what="actions.moves: the number of ranges", remedy="Merge some moves.")
    slots = np.full((len(moves), len(inputs)), -1, dtype=np.int64)
    for slot, item in enumerate(ranges):
        _check_range(item, names[item.move], low[item.channel], high[item.channel])
        slots[item.move, item.channel] = slot
    output_low, output_high = _bounds({k: v for k, v in limits.items() if k not in inputs}, model.output_names)
    compiled = Moves(
        increments=as_floats([[_farthest(move.add.get(name, 0.0), 0.0) for name in inputs] for move in moves]),
        levels=as_floats(
            [[_farthest(move.set.get(name, math.nan), start[i]) for i, name in enumerate(inputs)] for move in moves]
        ),
        start=start,
        low=low,
        high=high,
        sub_steps=settings.sub_steps,
        slots=slots,
        ranges=as_floats([[item.span.low, item.span.high, item.span.log] for item in ranges]).reshape(-1, 3),
        ticks=as_floats([_ticks(move, settings.sub_steps) for move in moves]),
        once=np.isin(inputs, settings.per_specimen),
        period=period,
        clock=inputs.index("time") if "time" in inputs and len(model.initial_state) else -1,
        output_low=output_low,
        output_high=output_high,
    )
    return Actions(names, compiled, ranges)


def _all_moves(settings: ActionSettings, model: Model) -> list[Move]:
    inputs = model.input_names
    stepped = settings.inputs or [channel.name for channel in model.inputs if not channel.levels]
    count = 2 * len(settings.step_sizes) * len(stepped) + len(settings.moves)
    if not count:
        raise UserError("actions: there are none. Give step_sizes, moves, or both.")
    require_at_most(count, MOST_ACTIONS, what="actions: their number", remedy="A range can replace many moves.")
    for move in settings.moves:
        require_known([*move.add, *move.set], inputs, where="actions.moves", kind="input")
        if not (move.add or move.set) or move.add.keys() & move.set.keys():
            raise UserError("actions.moves: a move needs `add` or `set`, and cannot name one input in both.")
    return [*_steps(settings.step_sizes, stepped), *settings.moves]


def _steps(sizes: list[float], inputs: list[str]) -> list[Move]:
    """For each size, a step up on each input and then a step down on each: the order of Villarreal et al."""
    return [
        Move(name=f"{sign}{name}" if len(sizes) == 1 else None, add={name: factor * size})
        for size in sizes
        for sign, factor in (("+", 1.0), ("-", -1.0))
        for name in inputs
    ]


def _default_name(move: Move) -> str:
    added = [f"add-{name}" if isinstance(x, Span) else f"{name}{x:+g}" for name, x in move.add.items()]
    held = [f"set-{name}" if isinstance(x, Span) else f"{name}={x:g}" for name, x in move.set.items()]
    return " ".join(added + held)


def _bounds(limits: Mapping[str, list[float]], names: list[str]) -> Floats:
    return as_floats(as_floats([limits.get(name, [-math.inf, math.inf]) for name in names]).T)


def _check_range(item: Range, move: str, low: float, high: float) -> None:
    span, width = item.span, high - low
    outside = span.low > width or span.high < -width if item.added else span.low < low or span.high > high
    if outside:
        raise UserError(
            f"actions.moves: the range [{span.low:g}, {span.high:g}] of {item.input} in '{move}' lies outside "
            f"limits.{item.input}, [{low:g}, {high:g}]. Narrow the range, or widen the limits."
        )


def _farthest(amount: float | Span, origin: float) -> float:
    return max(amount.low, amount.high, key=lambda end: abs(end - origin)) if isinstance(amount, Span) else amount


def _ticks(move: Move, sub_steps: int) -> Floats:
    if move.decades is None:
        return np.arange(1.0, sub_steps + 1)
    return sub_steps * np.logspace(0.0, -move.decades, sub_steps)[::-1]
