"""Arrays and pandas objects as built-in values, so that no library's version can spoil a file.

Every tuple in the output is (tag, contents...). No tag may change its meaning.
"""

import contextlib
import datetime
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

_CONTAINERS: dict[str, Any] = {"tuple": tuple, "set": set, "frozenset": frozenset}
_SIMPLE_TYPES = (type(None), bool, int, float, complex, str, bytes, range)
#: The values of these modules pickle stably.
_STABLE_MODULES = (
    "datetime",
    "decimal",
    "fractions",
    "ipaddress",
    "pathlib",
    "re",
    "uuid",
    "zoneinfo",
)


def _refuse(value: Any) -> NoReturn:
    raise TypeError(f"A {type(value).__name__} is not a plain value.")


def encode(value: Any, other: Callable[[Any], Any] = _refuse) -> Any:
    """Return the value in built-in types, which ``decode`` turns back.

    ``other`` encodes whatever would not come back the same, subclasses included. By default such a
    value raises TypeError.
    """
    return _Encoder(other).encode(value)


def is_plain(value: Any) -> bool:
    """Return whether ``encode`` can write the value without help."""
    try:
        encode(value)
    except (TypeError, RecursionError):
        return False
    return True


@dataclass
class _Encoder:
    """The recursion of ``encode``, with its fallback for values of other types."""

    other: Callable[[Any], Any]

    def encode(self, value: Any) -> Any:
        kind = type(value)
        if kind in _SIMPLE_TYPES or (kind.__module__.partition(".")[0] in _STABLE_MODULES):
            return value
        if kind is list:
            return [self.encode(item) for item in value]
        if kind is dict:
            return {self.encode(key): self.encode(item) for key, item in value.items()}
        if kind is tuple:
            return self._tagged("tuple", *value)
        if kind in (set, frozenset):
            return self._tagged(kind.__name__, *sorted(value, key=repr))
        if kind is np.ndarray and value.dtype.kind in "biufcmMSUO":
            return self._array(value)
        if isinstance(value, np.generic) and value.dtype.kind != "V":
            return self._tagged("scalar", np.asarray(value))
        if isinstance(value, pd.Index):
            return self._index(value)
        return self._pandas(value)

    def _tagged(self, tag: str, *contents: Any) -> tuple[Any, ...]:
        """Return the tuple (tag, contents...), with the contents encoded."""
        return tag, *map(self.encode, contents)

    def _array(self, value: Any) -> Any:
        """Encode an array as its bytes, or item by item if it holds objects."""
        if value.dtype.kind == "O":
            return self._tagged("objects", value.ravel().tolist(), value.shape)
        if value.dtype == np.longdouble and value.itemsize > 8:  # its layout differs by machine
            high = value.astype(float)
            return self._tagged("long", high, (value - high).astype(float))
        return "array", value.dtype.str, self.encode(value.shape), value.tobytes()

    def _index(self, index: pd.Index) -> Any:
        """Encode a pandas index of any kind, with its names and its dtype."""
        if isinstance(index, pd.MultiIndex):
            codes = [np.asarray(code) for code in index.codes]
            return self._tagged("multi", list(index.levels), codes, list(index.names))
        if isinstance(index, pd.RangeIndex):
            return self._tagged("range", index.start, index.stop, index.step, index.name)
        if isinstance(index, pd.CategoricalIndex):
            parts = index.codes, index.categories, index.ordered, index.name
            return self._tagged("categorical", *parts)
        if isinstance(index, pd.DatetimeIndex):
            zone = _zone_name(index.tz)
            if zone is _UNNAMED_ZONE:
                return self.other(index)
            moments = (index if zone is None else index.tz_convert(None)).to_numpy()
            return self._tagged("dates", moments, zone, index.freqstr, index.name)
        if isinstance(index.dtype, np.dtype) and index.dtype.kind != "O":
            return self._tagged("index", index.to_numpy(), index.name)
        return self._tagged("index", index.tolist(), index.name, _dtype_name(index.dtype))

    def _pandas(self, value: Any) -> Any:
        """Encode a pandas scalar, dtype, Series or frame; hand anything else to ``other``."""
        kind = type(value)
        if value is pd.NA or value is pd.NaT:
            return ("na",) if value is pd.NA else ("nat",)
        if kind is pd.Timestamp and (zone := _zone_name(value.tz)) is not _UNNAMED_ZONE:
            return self._tagged("timestamp", value.to_datetime64(), zone)
        if kind is pd.Timedelta:
            return self._tagged("timedelta", value.to_timedelta64())
        if kind is pd.Interval:
            return self._tagged("interval", value.left, value.right, value.closed)
        if kind is pd.Period:
            return "period", value.ordinal, value.freqstr
        if kind is pd.CategoricalDtype:
            return self._tagged("categories", value.categories, value.ordered)
        if kind is pd.Series and value.dtype != np.float16:  # no index has that dtype
            values = pd.Index(value, dtype=value.dtype, tupleize_cols=False)
            return self._tagged("series", values, value.index, value.name)
        if kind is pd.DataFrame:
            columns = [column.reset_index(drop=True) for _, column in value.items()]
            return self._tagged("frame", columns, value.index, value.columns)
        if isinstance(value, np.dtype) and value.kind != "V":
            return "dtype", value.str
        return self.other(value)


def _dtype_name(dtype: Any) -> str | None:
    """Return a name from which pandas rebuilds the dtype, or None to let the values decide.

    Older versions of pandas misread the name "str", so it is never written.
    """
    with contextlib.suppress(TypeError, NotImplementedError):
        if str(dtype) != "str" and pd.api.types.pandas_dtype(str(dtype)) == dtype:
            return str(dtype)
    return None


_UNNAMED_ZONE = object()


def _zone_name(zone: Any) -> Any:
    """Return a zone's name in the time zone database, or else its fixed offset in seconds.

    The answer is None if there is no zone, and ``_UNNAMED_ZONE`` for a zone that has neither.
    """
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if found := re.fullmatch(r"tzfile\('(?:.*zoneinfo/|(?!/))(.+)'\)", repr(zone)):
        return "dateutil/" + found[1]
    offset = zone.utcoffset(None)
    return _UNNAMED_ZONE if offset is None else offset.total_seconds()


def _in_zone(moments: Any, zone: str | float | None) -> Any:
    """Return moments that were saved in UTC, in the zone that ``_zone_name`` described."""
    if zone is None:
        return moments
    moments = moments.tz_localize("UTC")
    # Format 1 kept the zone's repr.
    if found := re.fullmatch(r"(pytz.FixedOffset\(|tzoffset\(.*, )(-?\d+)\)", str(zone)):
        zone = int(found[2]) * (60 if found[1].startswith("pytz") else 1)
    if not isinstance(zone, str):
        return moments.tz_convert(datetime.timezone(datetime.timedelta(seconds=zone)))
    try:
        return moments.tz_convert(re.sub(r"tzfile\('.*zoneinfo/(.+)'\)", r"dateutil/\1", zone))
    except (KeyError, ValueError):  # this machine lacks the zone; the moments are the same
        return moments


def _decode_dates(moments: Any, zone: Any, freq: str | None, name: Any) -> pd.Index:
    index = _in_zone(pd.DatetimeIndex(moments, name=name), zone)
    with contextlib.suppress(ValueError):
        index = pd.DatetimeIndex(index, freq=freq) if freq else index
    return index


def _decode_objects(items: list[Any], shape: tuple[int, ...] | None = None) -> Any:
    if shape is None:
        return np.array(items, dtype=object)
    return np.fromiter(items, object, len(items)).reshape(shape)


def _decode_index(values: Any, name: Any, dtype: str | None = None) -> pd.Index:
    with contextlib.suppress(ImportError):  # an Arrow dtype, where Arrow is absent
        return pd.Index(values, dtype, name=name, tupleize_cols=False)
    return _decode_index(values, name)


def _decode_frame(values: list[pd.Series], index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(values)), pd.RangeIndex(len(index)))
    return frame.set_axis(index).set_axis(columns, axis=1)


#: For each tag, the function that rebuilds the value from the tuple's decoded contents.
_DECODERS: dict[str, Any] = {
    "objects": _decode_objects,
    "long": lambda high, low: np.asarray(high.astype(np.longdouble) + low),
    "array": lambda dtype, shape, raw: np.frombuffer(raw, dtype).reshape(shape).copy(),
    "scalar": lambda array: array[()],
    "dtype": np.dtype,
    "multi": lambda levels, codes, names: pd.MultiIndex(levels=levels, codes=codes, names=names),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "categorical": lambda codes, categories, ordered, name: pd.CategoricalIndex(
        pd.Categorical.from_codes(codes, categories, ordered), name=name
    ),
    "categories": pd.CategoricalDtype,
    "dates": _decode_dates,
    "index": _decode_index,
    "series": lambda values, index, name: pd.Series(values.array, index, values.dtype, name),
    "frame": _decode_frame,
    "na": lambda: pd.NA,
    "nat": lambda: pd.NaT,
    "timestamp": lambda moment, zone: _in_zone(pd.Timestamp(moment), zone),
    "timedelta": pd.Timedelta,
    "interval": pd.Interval,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
}


def decode(value: Any, others: Mapping[str, Callable[..., Any]] | None = None) -> Any:
    """Return the value that ``encode`` wrote. ``others`` has decoders for the caller's tags."""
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
