"""A trained network as plain arrays. Search and deployment use NumPy, which is faster at this size."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from doe_rl.support.arrays import Floats, Singles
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


@dataclass(frozen=True)
class Network:
    """A ReLU perceptron. Its last layer has one preference per action, then the value if it was trained."""

    layers: list[tuple[Singles, Singles]]  # weights [in, out] and biases
    scale: ValueScale = field(default_factory=ValueScale)

    def __call__(self, observations: Singles) -> tuple[Singles, Floats]:
        """The last layer [B, A or A + 1], and values [B] in units of reward."""
        signal = observations
        for depth, (weights, biases) in enumerate(self.layers):
            if depth:
                np.maximum(signal, 0.0, out=signal)
            signal = signal @ weights
            signal += biases
        values = np.tanh(signal[:, -1]) if self.scale.squashed else signal[:, -1]
        return signal, self.scale.baseline(observations) + self.scale.spread * values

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
