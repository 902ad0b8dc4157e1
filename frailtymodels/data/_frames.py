"""The one place where a user's columns enter: any frame, any dtype, to plain pandas."""

import datetime
import json
import numbers
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from frailtymodels._utils._types import Bools


class Table:
    """Named columns of one length, from any kind of frame.

    A column is read only when it is asked for, and the source is never changed. ``names`` lists
    the columns, and ``index`` holds the user's labels of the rows.
    """

    def __init__(self, data: Any) -> None:
        self._read: Callable[[Any], Any]
        if isinstance(data, pd.Series):  # one row, as from frame.iloc[0]
            data = data.to_frame().T.infer_objects()
        elif isinstance(data, np.ndarray) and data.dtype.names:
            data = {name: data[name] for name in data.dtype.names}
        elif is_foreign_column(data):
            data = {getattr(data, "name", None) or "x1": data}
        if isinstance(data, pd.DataFrame):
            self.names, self.index, self._read = list(data.columns), data.index, data.__getitem__
        elif isinstance(data, Mapping):
            self.names, self._read = list(data), data.__getitem__
            self.index = _index_of(data)
        elif _foreign_library(data) == "pyarrow" and hasattr(data, "schema"):
            table = _whole_arrow_table(data)
            self.names, self._read = table.schema.names, partial(_arrow_column, table)
            self.index = pd.RangeIndex(table.num_rows)
        else:
            frame = _through_narwhals(data)
            self.names, self.index = frame.columns, pd.RangeIndex(len(frame))
            self._read = lambda name: _from_narwhals(frame[name])

    def __len__(self) -> int:
        return len(self.index)

    def column(self, name: Any) -> pd.Series:
        """Return the named column, indexed by position."""
        if self.names.count(name) > 1:
            raise ValueError(f"The data have {self.names.count(name)} columns named {name!r}.")
        return self.aligned(self._read(name), f"Column {name!r}")

    def aligned(self, values: Any, what: str) -> pd.Series:
        """Return the values as a Series with one for each row, indexed by position.

        A Series is matched to the rows by its index, and a scalar is repeated. ``what`` names the
        values in an error.
        """
        if isinstance(values, pd.Series):
            values = as_series(values, what)
            if not values.index.equals(self.index):
                if not (values.index.is_unique and self.index.isin(values.index).all()):
                    raise ValueError(
                        f"{what} is a Series whose index does not match the data's. "
                        "To match by position, pass its .to_numpy()."
                    )
                values = values.reindex(self.index)
            index = values.index
            if isinstance(index, pd.RangeIndex) and index.start == 0 and index.step == 1:
                return values
            return values.reset_index(drop=True)
        if values is None or types.is_scalar(values):
            values = [values] * len(self)
        series = as_series(values, what)
        if len(series) != len(self):
            raise ValueError(f"{what} has {len(series)} values, but there are {len(self)} rows.")
        return series


def _foreign_library(values: Any) -> str | None:
    """Return "polars" or "pyarrow" for an object of that library, and otherwise None."""
    name = type(values).__module__.partition(".")[0]
    return name if name in ("polars", "pyarrow") else None


def is_foreign_column(values: Any) -> bool:
    """Return whether this is a single column of polars or Arrow."""
    kind = type(values)
    return (
        bool(_foreign_library(values)) and hasattr(kind, "__len__") and not hasattr(kind, "schema")
    )


def unmasked(values: Any) -> Any:
    """Return the values as an array, with NaN wherever they are masked."""
    if isinstance(values, list | tuple) and any(isinstance(v, np.ma.MaskedArray) for v in values):
        values = np.ma.stack(values)
    if not (isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values)):
        return np.asarray(values)
    return np.ma.filled(values.astype(float if values.dtype.kind in "iufb" else object), np.nan)


def as_series(values: Any, what: str) -> pd.Series:
    """Return one column from any library as a Series. ``what`` names it in an error."""
    if isinstance(values, pd.Series):
        if isinstance(values.dtype, pd.ArrowDtype) and _needs_decoding(values.dtype.pyarrow_dtype):
            read = _from_arrow(values.array.__arrow_array__())
            return read.set_axis(values.index).rename(values.name)
        return values
    if _foreign_library(values) and not is_foreign_column(values):
        if hasattr(type(values), "schema") and len((table := Table(values)).names) == 1:
            return table.column(table.names[0])
        raise ValueError(f"{what} must be one column; got a {type(values).__name__}.")
    if _foreign_library(values) == "pyarrow":
        return _from_arrow(values)
    if _foreign_library(values):
        import narwhals

        return _from_narwhals(narwhals.from_native(values, series_only=True))
    if isinstance(values, pd.DataFrame | np.ndarray) and values.shape[1:] == (1,):
        values = values.iloc[:, 0].array if isinstance(values, pd.DataFrame) else values[:, 0]
    if getattr(values, "ndim", 1) != 1:
        raise ValueError(f"{what} must have one dimension; its shape is {values.shape}.")
    if isinstance(values, np.ndarray) and not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    if isinstance(values, np.ma.MaskedArray):
        return _from_masked(values)
    return pd.Series(values)


def _from_masked(values: Any) -> pd.Series:
    """Return a masked array as a Series, without turning whole numbers into floats."""
    column, mask = pd.Series(np.ma.getdata(values)), np.ma.getmaskarray(values)
    exact = column.convert_dtypes() if values.dtype.kind in "iub" else column
    return exact.mask(mask) if mask.any() else column


def _index_of(data: Mapping[Any, Any]) -> pd.Index:
    """Return the index of a dict's first Series, or else positions for its longest column."""
    for values in data.values():
        if isinstance(values, pd.Series):
            return values.index
    lengths = (len(v) for v in data.values() if not types.is_scalar(v) and hasattr(v, "__len__"))
    return pd.RangeIndex(max(lengths, default=1))


def _whole_arrow_table(data: Any) -> Any:
    """Return an Arrow table, reading all of a stream or a dataset."""
    if hasattr(data, "read_all"):  # a stream of batches
        return data.read_all()
    return data.to_table() if hasattr(data, "to_table") else data


def _arrow_column(table: Any, name: str) -> Any:
    """Return a column of an Arrow table, with any intervals rebuilt.

    A table read from a file may say only in its schema which end of an interval is closed.
    """
    column, notes = table.column(name), table.schema.field(name).metadata or {}
    if notes.get(b"ARROW:extension:name") != b"pandas.interval":
        return column
    closed = json.loads(notes[b"ARROW:extension:metadata"])["closed"]
    return pd.Series(_intervals(column.to_pylist(), closed), dtype=object)


def _needs_decoding(kind: Any) -> bool:
    """Return whether this Arrow type is one that pandas can hold but cannot work on."""
    encodings = ("dictionary", "string_view", "binary_view", "run_end")
    return str(kind).startswith(encodings) or _holds_intervals(kind)


def _holds_intervals(kind: Any) -> bool:
    """Return whether this Arrow type is how pandas stores intervals, as from ``pd.cut``."""
    import pyarrow as pa

    stored = getattr(kind, "storage_type", kind)
    return pa.types.is_struct(stored) and [field.name for field in stored] == ["left", "right"]


def _is_factor(dictionary: Any) -> bool:
    """Return whether an Arrow dictionary needs a categorical. Text is a factor without one."""
    import pyarrow as pa

    kind = dictionary.value_type
    numeric = pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    return _holds_intervals(kind) or numeric or (dictionary.ordered and not kind.num_fields)


def _arrow_values(array: Any) -> list[Any]:
    if _holds_intervals(array.type):
        return _intervals(array.to_pylist(), getattr(array.type, "closed", None))
    return array.to_pylist()


def _intervals(ends: list[Any], closed: Any) -> list[Any]:
    """Return an Interval, or None, for each dict of a left and a right end.

    Where the source has lost which end is closed, the intervals claim neither.
    """
    return [
        None
        if pair is None or pd.isna(pair["left"]) or pd.isna(pair["right"])
        else pd.Interval(pair["left"], pair["right"], closed or "neither")
        for pair in ends
    ]


def _from_dictionary(array: Any) -> pd.Series:
    """Return an Arrow dictionary array as a categorical.

    Each chunk has a dictionary of its own, so its codes are translated to common levels.
    """
    chunks = getattr(array, "chunks", [array])
    dictionaries = [_arrow_values(chunk.dictionary) for chunk in chunks]
    levels = list(dict.fromkeys(v for values in dictionaries for v in values if not pd.isna(v)))
    if not array.type.ordered:  # its order then means nothing: often that of first appearance
        levels.sort()
    place = {level: k for k, level in enumerate(levels)}
    codes = [np.empty(0, int)]
    for chunk, values in zip(chunks, dictionaries, strict=True):
        recoded = np.array([*(place.get(value, -1) for value in values), -1])
        codes.append(recoded[chunk.indices.cast("int64").fill_null(-1).to_numpy()])
    return pd.Series(pd.Categorical.from_codes(np.concatenate(codes), levels, array.type.ordered))


def _from_arrow(array: Any) -> pd.Series:
    """Return an Arrow array as a Series. Integers stay exact even if some are missing."""
    import pyarrow as pa

    if pa.types.is_dictionary(array.type) and _is_factor(array.type):
        return _from_dictionary(array)
    if _holds_intervals(array.type):
        return pd.Series(_arrow_values(array), dtype=object)
    if _needs_decoding(array.type):
        return pd.Series(array.to_pylist(), dtype=object)
    if pa.types.is_integer(array.type):
        present = array.fill_null(0).to_numpy()
        return pd.Series(pd.arrays.IntegerArray(present, np.array(array.is_null(), bool)))
    return array.to_pandas()


def _through_narwhals(data: Any) -> Any:
    """Return any other library's frame as a narwhals frame, collected if it is lazy."""
    import narwhals

    try:
        frame = narwhals.from_native(data)
    except TypeError:
        raise ValueError(
            "data must be a pandas or polars DataFrame, an Arrow table or a dict of columns; "
            f"got {type(data).__name__}."
        ) from None
    return frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame


def _from_narwhals(series: Any) -> pd.Series:
    """Return a narwhals series as a pandas one, without needing pyarrow for polars."""
    import narwhals

    if series.dtype == narwhals.Enum:
        return pd.Series(pd.Categorical(series.to_list(), series.dtype.categories))
    if series.implementation.is_pyarrow():
        return _from_arrow(series.to_native())
    if series.dtype.is_integer() and series.dtype not in (narwhals.Int128, narwhals.UInt128):
        present = series.fill_null(0).to_numpy()
        return pd.Series(pd.arrays.IntegerArray(present, series.is_null().to_numpy()))
    if series.dtype.is_float() or series.dtype == narwhals.Duration:
        return pd.Series(series.to_numpy())
    stored = series.to_native().dtype
    if hasattr(stored, "ext_name") and stored.ext_name() == "pandas.interval":
        closed = json.loads(stored.ext_metadata())["closed"]
        return pd.Series(_intervals(series.to_list(), closed), dtype=object)
    if [field.name for field in getattr(series.dtype, "fields", ())] == ["left", "right"]:
        return pd.Series(_intervals(series.to_list(), None), dtype=object)
    return pd.Series(series.to_list(), dtype=object)


def is_missing(column: pd.Series) -> Bools:
    """Return which values are NaN, NA, NaT, None or blank text.

    Blank text is how Stata and Excel leave a gap.
    """
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "iubf":
        return np.isnan(column.values) if dtype.kind == "f" else np.zeros(len(column), bool)
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return np.asarray(pd.isna(column.to_numpy()))
    if types.is_float_dtype(dtype):  # Arrow tells NaN from NA
        return np.isnan(column.to_numpy(dtype=float, na_value=np.nan))
    codes, values = factorize(column)
    blank = [isinstance(value, str) and not value.strip() for value in values]
    return np.array([*blank, True])[codes]


def factorize(column: pd.Series) -> tuple[Any, Any]:
    """Return ``pd.factorize``'s codes and values, with a clear error for a column of lists."""
    try:
        return pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise ValueError(
            f"Column {column.name!r} holds lists or other containers; each cell must be one value."
        ) from None


def plain(column: pd.Series) -> pd.Series:
    """Return a column that has no missing values in a NumPy dtype, or as a categorical."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return column
    if not isinstance(dtype, np.dtype):
        if dtype.kind in "iufbm":
            native = getattr(dtype, "numpy_dtype", None)  # a sparse dtype has none
            column = pd.Series(column.to_numpy(dtype=native), name=column.name)
        elif isinstance(dtype, pd.DatetimeTZDtype):
            return column
        else:
            column = column.astype(object)
    kind = column.dtype.kind
    if kind == "O":
        return _from_objects(column)
    # Narrow types would overflow or lose digits in a formula's arithmetic.
    if kind == "f" and column.dtype != np.float64:
        return column.astype(np.float64)
    if kind in "iu" and column.dtype != np.int64 and not np.any(column.to_numpy() >= 2**63):
        return column.astype(np.int64)
    return column


def _from_objects(column: pd.Series) -> pd.Series:
    """Return a column of Python objects in the dtype that suits them all, if one does."""
    if not len(column) or isinstance(column.iloc[0], str):
        return column
    kinds = set(map(type, column))

    def all_are(*classes: type) -> bool:
        return all(issubclass(kind, classes) for kind in kinds)

    try:
        if all_are(bool, np.bool_):
            return column.astype(bool)
        if all_are(datetime.timedelta, np.timedelta64):
            return pd.to_timedelta(column)
        if all_are(numbers.Integral):
            return column.astype(np.int64)
        if all_are(numbers.Real, Decimal):
            return column.astype(np.float64)
        if all_are(datetime.date, np.datetime64):
            return pd.to_datetime(column)
    except (OverflowError, ValueError):  # huge integers and mixed time zones still serve as labels
        pass
    return column
