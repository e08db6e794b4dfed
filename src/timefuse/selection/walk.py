"""Walk downhill on the grid, one direction at a time, to spare fitting most of it."""

import numpy as np

from timefuse.compiled import Array, unlocked_property
from timefuse.selection.crossval import CrossValidation
from timefuse.selection.grid import GROUP, LAMBDA0, LAMBDA1, LAMBDA2, RIDGE, TERMS, FactorBand, Point

Direction = dict[int, int]

# Gains, as shares of the loss. Below the first, a step changed nothing; below the second, it is not worth taking.
_NOTHING, WORTHWHILE = 2e-5, 3e-4
# A gain so small that it hardly moves the best values of the other penalties.
_SMALL = 2e-3
# After a gain this large the minimum is still two steps away or more.
_STEEP = 0.02
# With this many rows the loss is a smooth function of the penalties, and fits are slow, so a rise ends a line.
_SMOOTH_FROM, _SMOOTH_ROWS_PER_COLUMN = 5000, 10
# The first ridge term tried is this many steps from none. Smaller ones do next to nothing.
_FIRST_RIDGE = 3
# Penalties stand in for one another, which makes valleys run diagonally.
_SHRINKING = [{LAMBDA1: 1}, {RIDGE: 1}, {GROUP: 1}, {LAMBDA1: 1, GROUP: -1}]
_FUSING = [{LAMBDA1: 1}, {LAMBDA2: 1}, {LAMBDA1: 1, LAMBDA2: -1}, {LAMBDA0: 1}, *_SHRINKING[1:]]


def _moved(point: Point, direction: Direction, steps: int = 1) -> Point:
    return tuple(index + steps * direction.get(axis, 0) for axis, index in enumerate(point))


def _at(point: Point, indices: dict[int, int]) -> Point:
    return tuple(indices.get(axis, index) for axis, index in enumerate(point))


class Walk:
    """Tunes the model that is constant in time, loosens it as far as the held-out loss rewards, then adds terms.

    A `brisk` walk skips the largest values of λ1, and takes the loss of a model with few columns to be smooth.
    """

    def __init__(self, validation: CrossValidation, n_rows: int, n_columns: int, brisk: bool) -> None:
        self._validation, self._grid, self._brisk = validation, validation.grid, brisk
        self._smooth = n_rows >= _SMOOTH_FROM or (brisk and n_rows >= _SMOOTH_ROWS_PER_COLUMN * n_columns)
        # In a small study a brisk walk wants more of a step: about a unit of log likelihood.
        self._worthwhile = min(_SMALL, max(2 / n_rows, WORTHWHILE)) if brisk and self._smooth else WORTHWHILE
        # A rise that chance could give. Beyond a larger one lie the slowest fits, and worse ones.
        self._chance_rise = min(0.007, max(10 / n_rows, WORTHWHILE))
        # The more columns there are, the sooner the first of those without any effect enter.
        self._steps_above_noise = round(np.log10(max(n_columns, 10))) - 1

    def run(self) -> None:
        ends = [(self._loosen(constant, band), constant, band) for constant, band in self._constants]
        if len(self._grid.axes[TERMS]) > 1:
            self._add_terms(*min(ends, key=lambda end: self._validation.mean(end[0])))

    def lasso_losses(self) -> Array:
        """Of each fold, at the best λ1 for effects that are linear and constant in time."""
        return self._validation.losses[min((point for point, _ in self._lassos), key=self._validation.mean)]

    def constant_losses(self) -> Array:
        """The same, with the ridge and the group penalty tuned too."""
        return self._validation.losses[min((point for point, _ in self._constants), key=self._validation.mean)]

    @unlocked_property
    def _lassos(self) -> list[tuple[Point, FactorBand]]:
        """The best λ1 for each band of penalty factors that is worth a visit."""
        start, (lightest, *heavier) = self._grid.start, self._grid.bands
        if self._brisk:
            origin = _at(start, {LAMBDA1: max(lightest.lambda1 - self._steps_above_noise, start[LAMBDA1])})
        else:
            self._validation.explore([_at(start, {LAMBDA1: i}) for i in range(start[LAMBDA1], lightest.lambda1 + 1)])
            origin = min(self._validation.losses, key=self._validation.mean)
        found = [(self._both_ways(origin, {LAMBDA1: 1}, patience=2), lightest)]
        for band in heavier:
            origin = _at(start, {LAMBDA1: band.lambda1})
            # The lighter predictors are now next to free. If that costs much, the fits below only get worse and slower.
            if min(self._gain(point, origin) for point, _ in found) < -_STEEP:
                break
            origin = self._follow(origin, {LAMBDA1: 1}, patience=2)
            found.append((self._both_ways(origin, {LAMBDA1: 1}, patience=2), band))
        return found

    @unlocked_property
    def _constants(self) -> list[tuple[Point, FactorBand]]:
        return [(self._shrink(point), band) for point, band in self._lassos]

    def _shrink(self, point: Point) -> Point:
        point = self._follow(point, {GROUP: -1, LAMBDA1: 1}, patience=4)
        best = self._towards_ridge(point)
        return best if self._smooth and best == point and not point[GROUP] else self._settle(best, _SHRINKING)

    def _towards_ridge(self, best: Point) -> Point:
        """Follow the floor of the valley in which a ridge term takes over from λ1."""
        point, idle = best, 0
        for index in range(best[RIDGE] - (_FIRST_RIDGE if self._grid.automatic[RIDGE] else 1), -1, -1):
            before, point = point, _at(point, {RIDGE: index})
            if self._gain(before, point) < -self._worthwhile:  # it shrinks too much, so λ1 can give way
                point = self._follow(point, {LAMBDA1: 1})
            best = self._better(best, point)
            idle = 0 if best == point else idle + (abs(self._gain(before, point)) > self._worthwhile)
            if self._gain(best, point) < -self._chance_rise or idle == (1 if self._smooth else 3):
                break
        return best

    def _loosen(self, constant: Point, band: FactorBand) -> Point:
        point = self._follow(constant, {LAMBDA0: 1}, patience=3)
        best = point
        for lighter in self._grid.bands[: self._grid.bands.index(band) + 1]:
            best = self._better(best, self._follow(_at(point, {LAMBDA2: lighter.lambda2}), {LAMBDA2: 1}, patience=4))
        return best if best == (point if self._smooth else constant) else self._settle(best, _FUSING)

    def _add_terms(self, loose: Point, constant: Point, band: FactorBand) -> None:
        """A curve can pass for a change over time, so the added terms start from the constant model again."""
        richer = _at(constant, {TERMS: 1})
        richer = self._better(_moved(richer, {LAMBDA1: -1}), richer) if richer[LAMBDA1] else richer
        if self._gain(constant, richer) < -2 * self._chance_rise:
            return
        richer = self._follow(richer, {LAMBDA1: 1}) if self._smooth else self._settle(richer, _SHRINKING)
        if self._gain(constant, richer) <= self._worthwhile:
            return
        if self._smooth and loose[LAMBDA2]:
            richer = _at(richer, {LAMBDA0: loose[LAMBDA0]})
            self._validation.explore([richer, _at(richer, {LAMBDA2: loose[LAMBDA2]})])
        else:
            self._loosen(richer, band)

    def _settle(self, point: Point, directions: list[Direction]) -> Point:
        """Take the directions in turn until they bring little. On a smooth loss, the first speaks for the rest."""
        while True:
            before = point
            for direction in directions:
                point = self._both_ways(point, direction)
                if self._smooth and self._gain(before, point) < _SMALL:
                    return point
            if point == before or self._gain(before, point) < _SMALL:
                return point

    def _both_ways(self, point: Point, direction: Direction, patience: int = 1) -> Point:
        """Towards larger penalties first, where fits are quicker."""
        best = self._follow(point, {axis: -sign for axis, sign in direction.items()})
        return best if best != point else self._follow(point, direction, patience)

    def _follow(self, origin: Point, direction: Direction, patience: int = 1) -> Point:
        """Step along a line until `patience` points beyond the best are no better, or one is clearly worse."""
        best, last, idle = origin, origin, 0
        self._validation.explore([origin])
        while self._grid.holds(point := _moved(last, direction)):
            recent = self._last_gains(last, direction)
            if self._smooth and recent[0] > max(2 * recent[1], self._worthwhile) and 0 < recent[1] < _SMALL:
                break  # gains that fade this fast turn into a loss at the next step
            if recent[1] > _STEEP and recent[1] > 0.7 * recent[0]:
                self._validation.explore([point, _moved(point, direction)])
            step, best = self._gain(last, point), self._better(best, point)
            # A fusion penalty does nothing at all until a knot opens.
            waiting = abs(step) < _NOTHING and best == origin and patience > 2
            idle = 0 if best == point else idle + (not waiting)
            moving = self._smooth and (best != origin or patience == 2)
            if idle >= (1 if moving else patience) or self._gain(best, point) < -self._chance_rise:
                break
            last = point
        return best

    def _last_gains(self, point: Point, direction: Direction) -> list[float]:
        """Of the two steps that lead to this point, or 0 if they were never taken."""
        steps = [(_moved(point, direction, back - 1), _moved(point, direction, back)) for back in (-1, 0)]
        return [self._gain(*step) if self._validation.losses.keys() >= set(step) else 0.0 for step in steps]

    def _better(self, held: Point, other: Point) -> Point:
        return other if self._gain(held, other) > self._worthwhile else held

    def _gain(self, before: Point, after: Point) -> float:
        """Scores the points if they are new."""
        validation = self._validation
        validation.explore([before])
        validation.explore([after])
        return validation.gain(validation.mean(before), validation.mean(after))
