"""Arrays and pandas objects as built-in values, so that no library's version can spoil a file.

Every tuple in the output is (tag, contents...).
"""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

_CONTAINERS: dict[str, Any] = {"tuple": tuple, "set": set, "frozenset": frozenset}


def encode(value: Any, other: Callable[[Any], Any] = str) -> Any:
    """``other`` writes what is not known here."""
    return _Encoder(other).encode(value)


@dataclass
class _Encoder:
    other: Callable[[Any], Any]

    def encode(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int, float, str, bytes):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, dict):
            return {self.encode(key): self.encode(item) for key, item in value.items()}
        for tag, kind in _CONTAINERS.items():
            if isinstance(value, kind):
                return (tag, *map(self.encode, value))
        if isinstance(value, np.ndarray):
            if value.dtype.kind == "O":
                return "objects", self.encode(value.tolist())
            if value.dtype == np.longdouble:  # its layout differs between machines
                return (
                    "long",
                    self.encode(value.astype(float)),
                    self.encode((value - value.astype(float)).astype(float)),
                )
            return "array", value.dtype.str, list(value.shape), value.tobytes()
        if isinstance(value, np.generic):
            return "scalar", self.encode(np.asarray(value))
        if isinstance(value, pd.Index):
            return self._encode_index(value)
        return self._encode_label(value)

    def _encode_index(self, index: pd.Index) -> Any:
        if isinstance(index, pd.MultiIndex):
            return "multi", *map(
                self.encode, (list(index.levels), list(index.codes), list(index.names))
            )
        if isinstance(index, pd.RangeIndex):
            return "range", index.start, index.stop, index.step, self.encode(index.name)
        if isinstance(index, pd.CategoricalIndex):
            return "categorical", *map(
                self.encode, (index.codes, index.categories, index.ordered, index.name)
            )
        native = isinstance(index.dtype, np.dtype) and index.dtype.kind != "O"
        return (
            "index",
            self.encode(index.to_numpy() if native else index.tolist()),
            self.encode(index.name),
        )

    def _encode_label(self, value: Any) -> Any:
        if value is pd.NA or value is pd.NaT:
            return None
        if isinstance(value, pd.Timestamp):
            return "timestamp", self.encode(value.to_datetime64()), value.tz and str(value.tz)
        if isinstance(value, pd.Timedelta):
            return "timedelta", self.encode(value.to_timedelta64())
        if isinstance(value, pd.Interval):
            return "interval", self.encode(value.left), self.encode(value.right), value.closed
        if isinstance(value, pd.Period):
            return "period", value.ordinal, value.freqstr
        # Dates, decimals and the like pickle stably. A user's class may be gone on loading.
        standard = type(value).__module__.partition(".")[0] in sys.stdlib_module_names
        return value if standard else self.other(value)


def _timestamp(moment: Any, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(moment) if zone is None else pd.Timestamp(moment, tz="UTC").tz_convert(zone)


_DECODERS: dict[str, Any] = {
    "objects": lambda items: np.array(items, dtype=object),
    "long": lambda high, low: np.asarray(high.astype(np.longdouble) + low),
    "array": lambda dtype, shape, raw: np.frombuffer(raw, dtype).reshape(shape).copy(),
    "scalar": lambda array: array[()],
    "multi": lambda levels, codes, names: pd.MultiIndex(levels=levels, codes=codes, names=names),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "categorical": lambda codes, categories, ordered, name: pd.CategoricalIndex(
        pd.Categorical.from_codes(codes, categories, ordered), name=name
    ),
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "timestamp": _timestamp,
    "timedelta": pd.Timedelta,
    "interval": pd.Interval,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
}


def decode(value: Any, others: Mapping[str, Callable[..., Any]] | None = None) -> Any:
    if isinstance(value, list):
        return [decode(item, others) for item in value]
    if isinstance(value, dict):
        return {decode(key, others): decode(item, others) for key, item in value.items()}
    if not isinstance(value, tuple):
        return value
    tag, contents = value[0], [decode(item, others) for item in value[1:]]
    if tag in _CONTAINERS:
        return _CONTAINERS[tag](contents)
    return (_DECODERS.get(tag) or (others or {})[tag])(*contents)
