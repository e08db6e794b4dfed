"""The model file: a zip of `model.json` and NumPy arrays, never a pickle."""

import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import fields
from datetime import date, timedelta
from decimal import Decimal
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from timefuse.errors import InputError
from timefuse.estimators.baseline import Baseline
from timefuse.estimators.fitted import Training
from timefuse.estimators.study import Inputs
from timefuse.features.curves import Curve
from timefuse.features.preprocess import Preprocessor
from timefuse.features.profile import Profile
from timefuse.features.timeline import Timeline
from timefuse.files import atomic_file
from timefuse.limits import MAX_MODEL_BYTES
from timefuse.reading.schema import Column

# The names of attributes and of these records' fields are the format: changing one needs a new version.
FORMAT_VERSION = 1
_RECORDS: dict[str, Any] = {
    record.__name__: record for record in (Baseline, Column, Curve, Inputs, Preprocessor, Profile, Timeline, Training)
}
_PRIVATE_STATE = (
    "_training",
    "_baseline",
    "_inputs",
    "_timeline",
    "_preprocessor",
    "_trend_order",
    "_offset",
    "_hazard_steps",
)
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    ValueError,
    TypeError,
    AttributeError,
    RuntimeError,
)


def write_model(model: Any, path: str | os.PathLike[str]) -> None:
    params = model.get_params(deep=False)
    if not isinstance(params.get("cv", 0), int | np.integer):  # a splitter is code, and splits are people's rows
        params["cv"] = sum(name.startswith("split") for name in model.cv_results_)
    if not isinstance(params.get("random_state", 0), int | np.integer):
        params["random_state"] = None
    state = {name: value for name, value in vars(model).items() if name in _PRIVATE_STATE or name[-1] == "_" != name[0]}
    arrays: list[np.ndarray] = []
    document = {
        "format": "timefuse",
        "format_version": FORMAT_VERSION,
        "written_by": version("timefuse"),
        "estimator": next(kind.__name__ for kind in type(model).__mro__ if kind.__module__.startswith("timefuse.")),
        "params": {name: _encode(value, arrays) for name, value in params.items()},
        "state": {name: _encode(value, arrays) for name, value in state.items()},
    }
    members = {"model.json": json.dumps(document, allow_nan=False).encode()}
    for number, array in enumerate(arrays):
        buffer = io.BytesIO()
        np.save(buffer, array, allow_pickle=False)
        members[f"arrays/{number}.npy"] = buffer.getvalue()
    _check_size(sum(map(len, members.values())), path)
    with atomic_file(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)


def read_model(path: str | os.PathLike[str]) -> tuple[str, dict[str, Any], dict[str, Any]]:
    """The estimator's name, parameters and fitted state. A damaged file raises one of `DAMAGE`."""
    with zipfile.ZipFile(path) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()), path)
        document = json.loads(_read_member(archive, "model.json"))
        if document["format"] != "timefuse" or document["format_version"] < 1:
            raise ValueError("it has another format")
        if document["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path} has model format version {document['format_version']}, from a newer timefuse; "
                f"this one reads up to version {FORMAT_VERSION}. Upgrade timefuse."
            )
        params, state = (
            {name: _decode(value, archive) for name, value in document[part].items()} for part in ("params", "state")
        )
    if unknown := [name for name in state if name not in _PRIVATE_STATE and not name[-1] == "_" != name[0]]:
        raise ValueError(f"it holds the unknown entry {unknown[0]!r}")
    if "_training" not in state:
        parts = [state.pop(name) for name in ("_inputs", "_timeline", "_preprocessor", "_trend_order")]
        counts = state["class_counts_" if "classes_" in state else "event_counts_"]
        state["_training"] = Training(parts[0], parts[1], parts[2], parts[3], counts, False, None, None, None)
    if "_offset" in state:
        offset, steps = state.pop("_offset"), state.pop("_hazard_steps")
        state["_baseline"] = Baseline(offset, steps, np.full(len(offset), steps[1].max()))
    return document["estimator"], params, state


def _check_size(size: int, path: str | os.PathLike[str]) -> None:
    if size > MAX_MODEL_BYTES:
        raise InputError(
            f"{path} unpacks to {size / 2**30:,.1f} GiB; the limit for a model is {MAX_MODEL_BYTES // 2**30} GiB."
        )


def _read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    with archive.open(name) as member:  # bounded, in case the declared size is a lie
        return member.read(archive.getinfo(name).file_size + 1)


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """JSON's own values stay as they are; any other becomes {tag: content}."""

    def each(values: Any) -> list[Any]:
        return [_encode(item, arrays) for item in values]

    if isinstance(value, date | np.datetime64):
        return {"date": pd.Timestamp(value).isoformat()}
    if isinstance(value, timedelta | np.timedelta64):
        return {"duration": str(pd.Timedelta(value))}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray):
        if value.dtype.kind == "O":
            return {"objects": each(value)}
        arrays.append(value)
        return {"array": f"arrays/{len(arrays) - 1}.npy"}
    if isinstance(value, pd.DataFrame):
        return {"frame": _encode({name: value[name].to_numpy() for name in value}, arrays)}
    if isinstance(value, Mapping | pd.Series):
        return {"dict": [each(pair) for pair in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": each(value)}
    if isinstance(value, list | set | frozenset | range | pd.Index):
        return each(value)
    if isinstance(value, pd.Interval):
        return {"interval": each((value.left, value.right, value.closed))}
    if isinstance(value, Decimal):
        return {"decimal": str(value)}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if type(value) in _RECORDS.values():
        return {
            type(value).__name__: {field.name: _encode(getattr(value, field.name), arrays) for field in fields(value)}
        }
    raise InputError(f"The model cannot be saved: it holds {value!r}, a {type(value).__name__}. Use text or numbers.")


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag in _RECORDS:
        return _RECORDS[tag](**{name: _decode(item, archive) for name, item in content.items()})
    builders: dict[str, Any] = {
        "array": lambda name: _read_array(_read_member(archive, name)),
        "bytes": bytes.fromhex,
        "date": pd.Timestamp,
        "decimal": Decimal,
        "dict": dict,
        "duration": pd.Timedelta,
        "float": float,
        "frame": pd.DataFrame,
        "interval": lambda ends: pd.Interval(*ends),
        "objects": lambda items: np.fromiter(items, dtype=object, count=len(items)),
        "tuple": tuple,
    }
    return builders[tag](_decode(content, archive))


def _read_array(content: bytes) -> np.ndarray:
    """Built from the bytes that are there, so that a false header cannot make us allocate."""
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
    return (
        np.frombuffer(content, dtype, offset=stream.tell()).reshape(shape, order="F" if fortran_order else "C").copy()
    )
