"""Anderson (1965) acceleration: mix the last few sweeps' results so that their steps cancel."""

import numpy as np

from timefuse.compiled import Array, kernel
from timefuse.solver.sweeps import Position

_HISTORY = 6


class Mixer:
    """Remembers where the last sweeps ended, and the step that each took."""

    def __init__(self, position: Position) -> None:
        self._values, self._moved = position.values, position.moved.ravel()
        self._steps, self._past_values = np.empty((2, _HISTORY, len(self._values)))
        self._past_moved = np.empty((_HISTORY, len(self._moved)), self._moved.dtype)
        self._gram, self._system = np.empty((2, _HISTORY, _HISTORY))
        self._mix, self._stored, self._newest = np.empty(_HISTORY), 0, -1

    def record(self, start: Array, weights: Array) -> bool:
        """Take in a sweep from `start` to the present position. Returns whether there is a mix to try."""
        self._stored, self._newest = min(self._stored + 1, _HISTORY), (self._newest + 1) % _HISTORY
        np.subtract(self._values, start, out=self._steps[self._newest])
        self._past_values[self._newest], self._past_moved[self._newest] = self._values, self._moved
        found = _mixing_weights(self._steps, weights, self._stored, self._newest, self._gram, self._system, self._mix)
        return found and self._stored > 1

    def mix(self) -> None:
        _add_mix(self._past_values, self._mix, self._stored, self._newest, self._values)
        _add_mix(self._past_moved, self._mix, self._stored, self._newest, self._moved)

    def undo(self) -> None:
        self._values[:], self._moved[:] = self._past_values[self._newest], self._past_moved[self._newest]


@kernel(vectorise=True)
def _mixing_weights(
    steps: Array, weights: Array, count: int, newest: int, gram: Array, system: Array, mix: Array
) -> bool:
    """Anderson's weights: they sum to 1 and make the combination of recent steps as short as can be."""
    for a in range(count):
        total = 0.0
        for c in range(len(weights)):
            total += weights[c] * steps[a, c] * steps[newest, c]
        gram[a, newest] = gram[newest, a] = total
    for a in range(count):
        mix[a] = 1.0
        for b in range(count):
            system[a, b] = gram[a, b] * (1.0 + 1e-10 * (a == b))
    for a in range(count):  # Gauss–Jordan; the matrix is positive definite and tiny
        if not system[a, a] > 0.0:
            return False
        for b in range(count):
            if b != a:
                factor = system[b, a] / system[a, a]
                mix[b] -= factor * mix[a]
                for c in range(a, count):
                    system[b, c] -= factor * system[a, c]
    total = 0.0
    for a in range(count):
        mix[a] /= system[a, a]
        total += mix[a]
    size = 0.0
    for a in range(count):
        mix[a] /= total
        size += abs(mix[a])
    return size < 1e4  # larger weights would magnify rounding


@kernel(vectorise=True)
def _add_mix(history: Array, mix: Array, count: int, newest: int, out: Array) -> None:
    """Mix into `out`, the newest row, as changes from it, so that zeros and fused values stay exact."""
    for a in range(count):
        if a != newest:
            share = out.dtype.type(mix[a])
            for i in range(len(out)):
                out[i] += share * (history[a, i] - history[newest, i])
