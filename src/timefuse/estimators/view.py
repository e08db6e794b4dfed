"""What plots, the report and the front ends may know of a fitted model."""

from dataclasses import dataclass

from timefuse.compiled import Array, read_only
from timefuse.estimators.classifier import Classifier
from timefuse.estimators.model import Model
from timefuse.estimators.study import Inputs
from timefuse.features.timeline import Timeline
from timefuse.reading.schema import Column


@dataclass(frozen=True)
class ModelView:
    """Model column j is named `names[j]`, and comes from the input column `columns[owners[j]]`."""

    inputs: Inputs
    timeline: Timeline
    columns: tuple[Column, ...]
    owners: Array
    names: Array
    # (model columns, timepoints, outputs), per unit
    trajectories: Array
    trend_order: int
    # The classes other than the base, or "event"
    outputs: list[object]
    # The base's position among all classes; 0 for a Cox model
    base: int
    # "odds_ratio" or "hazard_ratio"
    ratio: str


def view(model: Model) -> ModelView:
    trajectories, preprocessor = read_only(model._trajectories()), model._preprocessor
    return ModelView(
        inputs=model._inputs,
        timeline=model._timeline,
        columns=preprocessor.columns,
        owners=read_only(preprocessor.owners),
        names=read_only(preprocessor.names),
        trajectories=trajectories,
        trend_order=model._trend_order,
        outputs=model._outputs(),
        base=model._base() if isinstance(model, Classifier) else 0,
        ratio=model._ratio,
    )
