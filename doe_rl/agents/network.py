"""A trained network as plain arrays. One kernel evaluates it, which beats PyTorch at this size and frees the GIL."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from doe_rl.support.arrays import Floats, Singles
from doe_rl.support.compiling import kernel
from doe_rl.support.storage import read_arrays, write_arrays


@dataclass(frozen=True)
class ValueScale:
    """Turns the value output, which is of order 1, into reward. Measured in self-play, never set by hand."""

    baselines: Floats = field(default_factory=lambda: np.zeros(1))  # [N + 1] by decisions spent
    spread: float = 1.0  # of returns about the baseline
    gap: float = 1.0  # the typical difference between the best and the worst action
    squashed: bool = False

    def baseline(self, observations: Singles) -> Floats:
        return self.baselines[np.rint(observations[:, 0] * (len(self.baselines) - 1)).astype(np.int64)]


class CompiledNetwork(NamedTuple):
    weights: tuple[Singles, ...]
    biases: tuple[Singles, ...]
    baselines: Floats
    spread: float
    squashed: bool


@dataclass(frozen=True)
class Network:
    """A ReLU perceptron. Its last layer has one preference per action, then the value if it was trained."""

    layers: list[tuple[Singles, Singles]]  # weights [in, out] and biases
    scale: ValueScale = field(default_factory=ValueScale)

    def __call__(self, observations: Singles) -> tuple[Singles, Floats]:
        """The last layer [B, A or A + 1], and values [B] in units of reward."""
        return evaluate(self.compiled, np.ascontiguousarray(observations, dtype=np.float32))

    @cached_property
    def compiled(self) -> CompiledNetwork:
        weights, biases = (tuple(np.array(x[i], dtype=np.float32, order="C") for x in self.layers) for i in (0, 1))
        return CompiledNetwork(weights, biases, self.scale.baselines, self.scale.spread, self.scale.squashed)

    def save(self, path: Path, notes: dict[str, Any]) -> None:
        arrays = {}
        for depth, (weights, biases) in enumerate(self.layers):
            arrays[f"weights.{depth}"], arrays[f"biases.{depth}"] = weights, biases
        write_arrays(path, "policy", arrays, {**notes, "scale": vars(self.scale)})


def load_network(path: Path) -> tuple[Network, dict[str, Any]]:
    arrays, notes = read_arrays(path, "policy")
    layers = [(arrays[f"weights.{depth}"], arrays[f"biases.{depth}"]) for depth in range(len(arrays) // 2)]
    return Network(layers, read_scale(notes["scale"])), notes


def read_scale(notes: dict[str, Any]) -> ValueScale:
    return ValueScale(np.array(notes["baselines"], dtype=float), notes["spread"], notes["gap"], notes["squashed"])


@kernel
def evaluate(network: CompiledNetwork, observations: Singles) -> tuple[Singles, Floats]:
    weights, biases, baselines, spread, squashed = network
    signal = observations
    for depth in range(len(weights)):
        signal, shift = signal @ weights[depth], biases[depth]
        floor = np.float32(0.0 if depth < len(weights) - 1 else -np.inf)
        for row in range(len(signal)):
            for column in range(len(shift)):
                signal[row, column] = max(signal[row, column] + shift[column], floor)
    values = np.empty(len(signal))
    for row in range(len(signal)):
        spent = round(observations[row, 0] * (len(baselines) - 1))
        values[row] = baselines[spent] + spread * (math.tanh(signal[row, -1]) if squashed else signal[row, -1])
    return signal, values
