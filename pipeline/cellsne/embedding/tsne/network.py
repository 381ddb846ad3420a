"""A small fully connected network with rectified units, and Adam to train it.

Networks of this size train in seconds on NumPy's matrix products, so no framework is needed.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class Network:
    weights: list[np.ndarray]
    biases: list[np.ndarray]

    @classmethod
    def random(cls, widths: Sequence[int], rng: np.random.Generator, last_scale: float) -> Self:
        """Scaled so that signals keep their size through the layers; the last by `last_scale`."""
        weights = [
            rng.standard_normal((inputs, outputs), np.float32) * math.sqrt(2 / inputs)
            for inputs, outputs in itertools.pairwise(widths)
        ]
        weights[-1] *= last_scale
        return cls(weights, [np.zeros(width, np.float32) for width in widths[1:]])

    @property
    def parameters(self) -> list[np.ndarray]:
        return [*self.weights, *self.biases]

    def activations(self, x: np.ndarray) -> list[np.ndarray]:
        """The input of each layer, and then the output."""
        layers = [x]
        for weight, bias in zip(self.weights, self.biases, strict=True):
            values = layers[-1] @ weight
            values += bias
            if weight is not self.weights[-1]:
                np.maximum(values, 0, out=values)
            layers.append(values)
        return layers

    def __call__(self, x: np.ndarray) -> np.ndarray:
        starts = range(0, len(x), _ROWS_AT_ONCE)
        return np.concatenate([self.activations(x[s : s + _ROWS_AT_ONCE])[-1] for s in starts])

    def gradients(self, layers: list[np.ndarray], by_output: np.ndarray) -> list[np.ndarray]:
        """The gradient by the parameters, from `activations` and the gradient by the output."""
        by_weight, by_bias = [], []
        for depth in reversed(range(len(self.weights))):
            by_weight.append(layers[depth].T @ by_output)
            by_bias.append(by_output.sum(axis=0))
            if depth:
                by_output = by_output @ self.weights[depth].T
                by_output *= layers[depth] > 0
        return [*by_weight[::-1], *by_bias[::-1]]

    def secants(self, x: np.ndarray) -> np.ndarray:
        """Slopes S (rows, outputs, inputs) from the origin to each row: S x = f(x) − f(0).

        Each unit contributes its mean slope over that way in place of its slope at the end, which
        is the rescale rule of DeepLIFT. Near the origin, S is the Jacobian.
        """
        here, origin = self.activations(x), self.activations(np.zeros_like(x[:1]))
        slopes = np.broadcast_to(self.weights[-1].T, (len(x), *self.weights[-1].T.shape))
        for depth in reversed(range(1, len(self.weights))):
            weight = self.weights[depth - 1]
            cause, effect = (
                (here[depth - 1] - origin[depth - 1]) @ weight,
                here[depth] - origin[depth],
            )
            mean_slope = (here[depth] > 0).astype(x.dtype)
            np.divide(effect, cause, out=mean_slope, where=(here[depth] > 0) != (origin[depth] > 0))
            slopes = (slopes * mean_slope.clip(0, 1)[:, None]) @ weight.T
        return slopes


class Adam:
    """Updates a network in place. The rate rises briefly, then falls to zero on a half cosine."""

    _MEMORY, _SQUARE_MEMORY, _WARM_UP = 0.9, 0.99, 50

    def __init__(self, network: Network, rate: float, steps: int) -> None:
        self._parameters, self._rate, self._steps = network.parameters, rate, steps
        self._means = [np.zeros_like(values) for values in self._parameters]
        self._squares = [np.zeros_like(values) for values in self._parameters]

    def arrays(self) -> dict[str, np.ndarray]:
        """The network's parameters and their running averages: not copies."""
        held = [*self._parameters, *self._means, *self._squares]
        return {f"array{number}": values for number, values in enumerate(held)}

    def update(self, gradients: list[np.ndarray], steps_taken: int) -> None:
        step = steps_taken + 1
        rate = self._rate * min(1, step / self._WARM_UP)
        rate *= (1 + math.cos(math.pi * (step - 1) / self._steps)) / 2
        rate *= math.sqrt(1 - self._SQUARE_MEMORY**step) / (1 - self._MEMORY**step)
        state = zip(self._parameters, self._means, self._squares, gradients, strict=True)
        for values, mean, square, gradient in state:
            # The tiny terms keep the averages of a dead unit from becoming slow denormal numbers.
            mean += (1 - self._MEMORY) * (gradient - mean + 1e-20)
            square += (1 - self._SQUARE_MEMORY) * (gradient * gradient - square + 1e-16)
            values -= rate * mean / np.sqrt(square)
