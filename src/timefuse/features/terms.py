"""The model's columns, and how they make up the predictors that a user is shown."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from timefuse.compiled import Array
from timefuse.features.curves import Curve
from timefuse.features.interactions import Product
from timefuse.features.past import HistoryTerms
from timefuse.reading.column_schema import Column
from timefuse.spelling import as_text


def name_of(column: Column) -> str:
    """The columns of an array are x0, x1 and so on."""
    return f"x{column.name}" if isinstance(column.name, int) else str(column.name)


@dataclass(frozen=True)
class ModelColumns:
    """First come the columns of the linear model, then bends, gap indicators, history terms and products.

    A number is shown as one predictor, with all of these. Each level of a category is one, as is its gap. A product
    is listed under its first factor, and counts half towards the size of each.
    """

    columns: tuple[Column, ...]
    curves: tuple[Curve, ...]
    gaps: tuple[int, ...]
    histories: tuple[HistoryTerms, ...] = ()
    products: tuple[Product, ...] = ()

    @cached_property
    def _is_category(self) -> Array:
        return np.array([column.kind == "category" for column in self.columns], dtype=bool)

    @cached_property
    def _linear_owners(self) -> Array:
        widths = [max(len(column.levels) - 1, 0) if column.kind == "category" else 1 for column in self.columns]
        return np.repeat(np.arange(len(widths)), widths)

    @cached_property
    def _followed(self) -> Array:
        """For each history term and product, the column of the linear model that it is listed under."""
        followed = [own.scores.column for own in self.histories for _ in range(2)]
        return np.array([*followed, *(product.first.column for product in self.products)], dtype=np.int64)

    @cached_property
    def owners(self) -> Array:
        """For each column of the model, the input column that it comes from."""
        bends = [curve.column for curve in self.curves for _ in curve.bends]
        linear = self._linear_owners
        return np.concatenate([linear, np.array([*bends, *self.gaps], dtype=np.int64), linear[self._followed]])

    @cached_property
    def partners(self) -> Array:
        """For each product, its second factor's column of the linear model."""
        return np.array([product.second.column for product in self.products], dtype=np.int64)

    @property
    def added(self) -> Array:
        """The columns that the linear model lacks."""
        return np.arange(len(self.owners)) >= len(self._linear_owners)

    @cached_property
    def roles(self) -> Array:
        """For each column of the model: "linear", "level", "bend", "gap", "usual level", "change" or "product"."""
        added = ["bend"] * sum(len(curve.bends) for curve in self.curves) + ["gap"] * len(self.gaps)
        added += ["usual level", "change"] * len(self.histories) + ["product"] * len(self.products)
        return np.append(
            np.where(self._is_category[self._linear_owners], "level", "linear"), np.array(added, dtype=str)
        )

    def inputs_of(self, is_used: Array) -> Array:
        """The input columns from which the model columns in this mask are made."""
        partners = self.partners[is_used[self.roles == "product"]]
        return np.unique(self.owners[np.append(np.flatnonzero(is_used), partners)])

    def first_of(self, inputs: Array) -> Array:
        """The model columns that hold these numeric input columns themselves."""
        return np.searchsorted(self._linear_owners, inputs)

    @cached_property
    def of_curves(self) -> list[Array]:
        """For each curve, its model columns in the order of `Curve.at`."""
        stops = len(self._linear_owners) + np.cumsum([len(curve.bends) for curve in self.curves], dtype=np.int64)
        return [
            np.append(self.first_of(np.array(curve.column)), np.arange(stop - len(curve.bends), stop))
            for curve, stop in zip(self.curves, stops, strict=True)
        ]

    @cached_property
    def names(self) -> Array:
        """Such as `bmi`, `smoking=current`, `bmi (bend 1)`, `bmi (missing)`, `bmi (change)` and `bmi × sbp`."""
        inputs = [name_of(column) for column in self.columns]
        names = []
        for name, column in zip(inputs, self.columns, strict=True):
            is_category = column.kind == "category"
            names += [f"{name}={as_text(level)}" for level in column.levels[1:]] if is_category else [name]
        names += [f"{inputs[curve.column]} (bend {b + 1})" for curve in self.curves for b in range(len(curve.bends))]
        names += [f"{inputs[j]}{'=' if self._is_category[j] else ' '}(missing)" for j in self.gaps]
        names += [
            f"{names[own.scores.column]} ({role})" for own in self.histories for role in ("usual level", "change")
        ]
        names += [f"{names[product.first.column]} × {names[product.second.column]}" for product in self.products]
        return np.array(names, dtype=object)

    @cached_property
    def _leaders(self) -> Array:
        """For each column of the model, the one whose name it is shown under."""
        joins = self.added & ~self._is_category[self.owners]
        leaders = np.where(joins, self.first_of(self.owners), np.arange(len(self.owners)))
        leaders[len(leaders) - len(self._followed) :] = self._followed
        return leaders

    @cached_property
    def shown(self) -> Array:
        """For each column of the model, its place in `shown_names`. A linear model's columns keep their own."""
        return np.unique(self._leaders, return_inverse=True)[1]

    @property
    def shown_names(self) -> Array:
        return self.names[np.unique(self._leaders)]

    def sizes(self, standardised: Array) -> Array:
        """(shown predictors, ...) from coefficients per standard deviation (model columns, ...).

        A size is the standard deviation of what the predictor adds to the log odds: for a line, its coefficient's.
        """
        variances, slopes = np.square(standardised), standardised.copy()
        for curve, own in zip(self.curves, self.of_curves, strict=True):
            along = np.tensordot(curve.correlation(), standardised[own], 1)
            variances[own], slopes[own[0]] = standardised[own] * along, along[0]
        # A curve is taken to correlate with the history terms through its straight part alone.
        for history, first in zip(self.histories, np.flatnonzero(self.roles == "usual level"), strict=True):
            own = np.array([history.scores.column, first, first + 1])
            variances[own] += slopes[own] * np.tensordot(history.correlation - np.eye(3), slopes[own], 1)
        is_product = self.roles == "product"
        variances[is_product] /= 2
        total = np.zeros((len(self.shown_names), *standardised.shape[1:]))
        np.add.at(total, self.shown, variances)
        np.add.at(total, self.shown[self.partners], variances[is_product])
        return np.sqrt(np.maximum(total, 0.0))
