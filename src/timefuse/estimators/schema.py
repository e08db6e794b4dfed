"""What a model file holds.

The keys in these tables are the format, and stay as they are. When an attribute is renamed, only its entry's
`attribute` changes. A new key needs a new `FORMAT_VERSION` and a step in `migrate`.
"""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from timefuse.estimators.baseline import Baseline
from timefuse.estimators.fitted import Training
from timefuse.estimators.study import Inputs
from timefuse.features.curves import LEVELS, Curve, Scores
from timefuse.features.interactions import Product
from timefuse.features.past import HistoryTerms
from timefuse.features.preprocess import Preprocessor
from timefuse.features.profile import Profile
from timefuse.features.timeline import Timeline
from timefuse.limits import MAX_ORDER
from timefuse.reading.column_schema import Column
from timefuse.reading.recipe import Meanings, OutcomeValues
from timefuse.solver.penalty import Lambdas

FORMAT_VERSION = 4

# Decoded JSON, of which nothing is known until it is checked.
Document = dict[str, Any]
Check = Callable[[Any], object]


class Entry(NamedTuple):
    """`shape` names the sizes of an array, which must agree throughout the file. `attribute` defaults to the key."""

    check: Check
    shape: tuple[str | int, ...] | None = None
    attribute: str | None = None
    optional: bool = False


def _is(*kinds: type) -> Check:
    return lambda value: isinstance(value, kinds)


def _among(*choices: Hashable) -> Check:
    return lambda value: isinstance(value, str | int) and value in choices


def _or_none(check: Check) -> Check:
    return lambda value: value is None or check(value)


def _tuple_of(check: Check) -> Check:
    return lambda value: isinstance(value, tuple) and all(map(check, value))


def _mapping(key: Check, item: Check = lambda _: True) -> Check:
    return lambda value: isinstance(value, dict) and all(map(key, value)) and all(map(item, value.values()))


def _array(kinds: str, finite: bool = True) -> Check:
    return lambda value: (
        isinstance(value, np.ndarray) and value.dtype.kind in kinds and (not finite or np.isfinite(value).all())
    )


def _count(value: object) -> bool:
    return type(value) is int and value >= 0


def _number(value: object) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)


def _ascending(value: object) -> bool:
    return isinstance(value, np.ndarray) and bool(_FLOATS(value) and value.size and (np.diff(value) >= 0).all())


def _interval(value: object) -> bool:
    """Lower ends, then upper ends, which may be infinite."""
    return isinstance(value, np.ndarray) and value.dtype.kind == "f" and bool((value[0] <= value[1]).all())


def _tried(value: Any) -> bool:
    value = list(value.values()) if isinstance(value, dict) else value  # a Series
    return value == "auto" if isinstance(value, str) else all(map(_number, np.ravel(value).tolist()))


_LABEL, _FLOATS = pd.api.types.is_hashable, _array("f")
_CODES = _mapping(_is(str), _is(str, int, float))

# Each record by its tag in the file.
RECORDS: dict[str, tuple[type, dict[str, Entry]]] = {
    "Inputs": (
        Inputs,
        {"names": Entry(_tuple_of(_LABEL)), "by_name": Entry(_is(bool))}
        | dict.fromkeys(("time", "subject", "cluster"), Entry(_or_none(_count))),
    ),
    "Timeline": (
        Timeline,
        {
            "kind": Entry(_among("numbers", "dates", "durations", "ordered categories")),
            "step": Entry(_or_none(lambda step: _number(step) and step > 0)),
            "levels": Entry(_tuple_of(_LABEL)),
            "points": Entry(_ascending, ("times",)),
            "end": Entry(_or_none(_number)),
        },
    ),
    "Column": (
        Column,
        {
            "name": Entry(_LABEL),
            "kind": Entry(_among("number", "category", "date")),
            "levels": Entry(_tuple_of(_LABEL)),
            "ordered": Entry(_is(bool)),
            "label": Entry(_LABEL),
        },
    ),
    "OutcomeValues": (
        OutcomeValues,
        {
            "values": Entry(_tuple_of(_is(str))),
            "censoring": Entry(_tuple_of(_is(str))),
            "codes": Entry(_CODES),
        },
    ),
    "Meanings": (
        Meanings,
        {
            "flags": Entry(_tuple_of(_LABEL)),
            "codes": Entry(_mapping(_is(str), _CODES)),
            "outcomes": Entry(_mapping(_is(str), _is(OutcomeValues))),
            "follow_up_factor": Entry(_or_none(lambda factor: _number(factor) and factor > 0)),
            "starts_at_zero": Entry(_is(bool)),
        },
    ),
    "Curve": (
        Curve,
        {
            "column": Entry(_count),
            "knots": Entry(_ascending, (len(LEVELS),)),
            "bends": Entry(_FLOATS, ("any", len(LEVELS))),
        },
    ),
    "Scores": (
        Scores,
        {"column": Entry(_count), "knots": Entry(_ascending, ("any",)), "heights": Entry(_FLOATS, ("any",))},
    ),
    "HistoryTerms": (
        HistoryTerms,
        {
            "scores": Entry(_is(Scores)),
            "short_gap": Entry(lambda gap: _number(gap) and gap > 0),
            "prior_weight": Entry(lambda weight: _number(weight) and weight >= 0),
            "correlation": Entry(_FLOATS, (3, 3)),
        },
    ),
    "Product": (Product, dict.fromkeys(("first", "second"), Entry(_is(Scores)))),
    "Preprocessor": (
        Preprocessor,
        {
            "columns": Entry(_tuple_of(_is(Column))),
            "invariant": Entry(_array("b"), ("inputs",)),
            "fills": Entry(_FLOATS, ("times", "inputs")),
            "curves": Entry(_tuple_of(_is(Curve))),
            "gaps": Entry(_tuple_of(_count)),
            "histories": Entry(_tuple_of(_is(HistoryTerms))),
            "products": Entry(_tuple_of(_is(Product))),
            "limits": Entry(_or_none(_interval), (2, "inputs")),
        },
    ),
    "Profile": (
        Profile,
        {"n_rows": Entry(_count), "levels": Entry(_mapping(_count, _mapping(_is(str), _number)))}
        | dict.fromkeys(("missing", "mean", "deviation"), Entry(_array("f", finite=False), ("inputs",))),
    ),
}

# Any parameter of the estimator may be saved. These are also read after the fit, when nothing checks them again.
PARAMS = {
    name: Entry(check, optional=True)
    for names, check in (
        (Lambdas._fields, _tried),
        (("time", "subject", "cluster", "time_step", "base_class", "cv", "standardize", "symmetric"), _LABEL),
        (("relax",), _LABEL),
        (("trend_order", "intercept_order"), _among(*range(MAX_ORDER + 1))),
        (("terms", "weighting", "ties", "criterion", "scoring"), _is(str)),
    )
    for name in names
}

# The records that an estimator holds, and that an `attribute` with a dot lies in.
PARTS: dict[str, type] = {"_training": Training, "_baseline": Baseline}

_MODEL = {
    "_inputs": Entry(_is(Inputs), attribute="_training.inputs"),
    "_timeline": Entry(_is(Timeline), attribute="_training.timeline"),
    "_preprocessor": Entry(_is(Preprocessor), attribute="_training.preprocessor"),
    "_trend_order": Entry(lambda order: _count(order) and order <= MAX_ORDER, attribute="_training.trend_order"),
    "_totals": Entry(_array("fi"), ("times", "classes"), "_training.totals"),
    "_weighted": Entry(_is(bool), attribute="_training.weighted"),
    "_outcome_name": Entry(_or_none(_is(str)), attribute="_training.outcome_name"),
    "_means": Entry(_or_none(_FLOATS), ("columns",), "_training.means"),
    "_profile": Entry(_or_none(_is(Profile)), attribute="_training.profile"),
    "_bounds": Entry(_or_none(_interval), (2, "inputs"), "_training.bounds"),
    "scale_": Entry(_FLOATS, ("columns",)),
    "objective_": Entry(_is(float, int)),
    "gap_": Entry(_is(float, int)),
    "n_iter_": Entry(_count),
    "df_": Entry(_count),
    "history_": Entry(_is(pd.DataFrame), optional=True),
    "read_options_": Entry(_mapping(_is(str)), optional=True),
    "outcome_options_": Entry(_mapping(_is(str)), optional=True),
    "_meanings": Entry(_is(Meanings), optional=True),
}
_CLASSES = {
    "coef_": Entry(_FLOATS, ("columns", "times", "outputs")),
    "intercept_": Entry(_FLOATS, ("times", "outputs")),
    "classes_": Entry(lambda labels: isinstance(labels, np.ndarray) and all(map(_LABEL, labels)), ("classes",)),
    "base_class_": Entry(_LABEL),
    "class_counts_": Entry(_array("i"), ("times", "classes")),
}
_SURVIVAL = {
    "coef_": Entry(_FLOATS, ("columns", "times")),
    "_offset": Entry(_FLOATS, ("times", 1), "_baseline.offset"),
    "_hazard_steps": Entry(_array("f", finite=False), (3, "any"), "_baseline.steps"),
    "_follow_up": Entry(_FLOATS, ("times",), "_baseline.follow_up"),
    "event_counts_": Entry(_array("i"), ("times", "classes")),
}
_SEARCH = {
    "cv_results_": Entry(_mapping(_is(str), lambda values: isinstance(values, np.ndarray) and values.ndim == 1)),
    "best_index_": Entry(_count),
    "best_params_": Entry(_mapping(_is(str))),
}
STATES = {
    "MultinomialFusedLasso": _MODEL | _CLASSES,
    "MultinomialFusedLassoCV": _MODEL | _CLASSES | _SEARCH,
    "CoxFusedLasso": _MODEL | _SURVIVAL,
    "CoxFusedLassoCV": _MODEL | _SURVIVAL | _SEARCH,
}
# These follow from the rest. Any other attribute that a user has named as a fitted one is saved unchecked.
DERIVED = ("n_features_in_", "feature_names_in_", "predictors_", "times_")


def migrate(state: Document, version: int, decode: Callable[[object], Any]) -> Document:
    """The decoded state of the current format, from the state of a file as JSON has it.

    Format 4 added only what may be absent: `_meanings`, the parameter `relax`, and new keys among the saved options.
    """
    if version == 1:
        state["_inputs"]["Inputs"]["cluster"] = None
        state["_preprocessor"]["Preprocessor"] |= {"curves": {"tuple": []}, "gaps": {"tuple": []}}
        state["_totals"] = state["class_counts_" if "classes_" in state else "event_counts_"]
        state |= {"_weighted": False, "_outcome_name": None, "_means": None, "_profile": None}
    if version <= 2:
        state["_timeline"]["Timeline"]["end"] = state["_bounds"] = None
        state["_preprocessor"]["Preprocessor"] |= {
            "histories": {"tuple": []},
            "products": {"tuple": []},
            "limits": None,
        }
    state = {key: decode(value) for key, value in state.items() if key not in DERIVED}
    if version == 1 and "_offset" in state:  # the last event is all that it tells of follow-up
        state["_follow_up"] = np.full(len(state["_offset"]), state["_hazard_steps"][1].max())
    return state


def check_whole(state: Document) -> dict[str, int]:
    """Check the entries of a state against one another. Returns the sizes that their arrays must have."""
    inputs, timeline, preprocessor = state["_inputs"], state["_timeline"], state["_preprocessor"]
    keys = [place for place in (inputs.time, inputs.subject, inputs.cluster) if place is not None]
    columns, classes = preprocessor.columns, state["classes_"].tolist() if "classes_" in state else [0, 1]
    numbers = {j for j, column in enumerate(columns) if column.kind == "number"}
    ranked = timeline.kind == "ordered categories"
    results, best = state.get("cv_results_", {}), state.get("best_params_", {})
    scores = [history.scores for history in preprocessor.histories]
    scores += [own for product in preprocessor.products for own in (product.first, product.second)]
    n_linear = len(preprocessor.linear().owners)
    agreements = {
        "terms": all(own.column < n_linear and own.knots.shape == own.heights.shape for own in scores),
        "columns": len(inputs.predictor_positions()) == len(columns) == len(inputs.names) - len(keys),
        "curves": len(numbers & {curve.column for curve in preprocessor.curves}) == len(preprocessor.curves),
        "gaps": all(j < len(columns) for j in preprocessor.gaps),
        "times": np.isin(timeline.points, range(len(timeline.levels))).all() if ranked else not timeline.levels,
        "intervals": not timeline.intervals
        or ("_offset" in state and not ranked and timeline.end > timeline.points[-1]),
        "classes": len(set(classes)) == len(classes) and state.get("base_class_", 0) in classes,
        "hazards": "_offset" not in state or np.isin(state["_hazard_steps"][0], range(len(timeline.points))).all(),
        "tuning results": all(state["best_index_"] < len(values) for values in results.values())
        and all(_number(best.get(name, 0)) for name in Lambdas._fields),
    }
    for what, agrees in agreements.items():
        if not agrees:
            raise ValueError(f"its {what} do not fit together")
    return {
        "inputs": len(columns),
        "columns": len(preprocessor.owners),
        "times": len(timeline.points),
        "classes": len(classes),
        "outputs": len(classes) - 1,
    }
