"""The columns of a pandas, Polars or Arrow table. narwhals reads them alike, and none of the three is imported."""

import re
import warnings
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from narwhals import DataFrame, Series

Column: TypeAlias = "Series[Any]"

_ARROW_INDEX = re.compile(r"__index_level_\d+__")  # what Arrow and Parquet call an index of pandas that has no name
_FIXED_OFFSET = re.compile(r"([+-])(\d\d):?(\d\d)")


def is_frame(value: object) -> bool:
    """Whether this is a data frame, or one column of one."""
    return any(hasattr(type(value), name) for name in ("columns", "iloc", "__arrow_c_stream__"))


def has_labels(value: object) -> bool:
    """Whether this is a data frame with titles, or a pandas series whose index does more than number it from 0."""
    return hasattr(type(value), "columns") or (hasattr(value, "iloc") and len(frame_columns(value)) > 1)


def frame_columns(frame: Any) -> list[tuple[str, Column]]:
    """Each column with its title, or with an empty one. An index comes first, unless it only numbers rows from 0."""
    import narwhals as nw

    if hasattr(frame, "iloc"):
        return _pandas_columns(frame)
    table = nw.from_native(frame, allow_series=True, pass_through=True)
    if isinstance(table, nw.Series):
        return [(table.name, table)]
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    elif not isinstance(table, nw.DataFrame):
        table = nw.from_arrow(frame, backend="pyarrow")
    stored_index = _stored_index(table.to_native())
    columns = {name: table[name] for name in table.columns}
    index = []
    for level in stored_index:
        if isinstance(level, dict):
            index += _range_column(level, table)
        elif level in columns:
            index.append((level, columns.pop(level)))
    titled = [(_ARROW_INDEX.sub("", name), column) for name, column in (*index, *columns.items())]
    return titled if index else sorted(titled, key=lambda pair: bool(pair[0]))


def _pandas_columns(frame: Any) -> list[tuple[str, Column]]:
    import narwhals as nw

    index = frame.index
    columns = list(frame.items()) if frame.ndim > 1 else [(frame.name, frame)]
    if index.name is not None or not np.array_equal(index, np.arange(len(index))):
        levels = [(name, index.get_level_values(level).to_series()) for level, name in enumerate(index.names)]
        columns = [level for level in levels if level[0] is None or level[0] not in dict(columns)] + columns
    converted = []
    for title, column in columns:
        # Where Arrow holds the values, it reads them. pandas 2 would shift zoned times, and hide an order.
        native = column.array.__arrow_array__() if hasattr(column.dtype, "pyarrow_dtype") else column
        converted.append((label_text(title), nw.from_native(native, series_only=True)))
    return converted


def _stored_index(table: object) -> list[str | dict[str, Any]]:
    """For an Arrow table that came from pandas, each level of its index: a column's name, or else a range."""
    metadata = getattr(getattr(table, "schema", None), "pandas_metadata", None) or {}
    return list(metadata.get("index_columns", ()))


def _range_column(level: dict[str, Any], table: "DataFrame[Any]") -> list[tuple[str, Column]]:
    """The column that a range stands for. None if it says nothing, or if the table has lost rows since."""
    import narwhals as nw

    title = label_text(level["name"])
    labels = range(level["start"], level["stop"], level["step"])
    if len(labels) != len(table) or title in table.columns or (not title and labels == range(len(table))):
        return []
    return [(title, nw.new_series(title, labels, nw.Int64, backend="pyarrow"))]


def table_columns(table: Any) -> list[tuple[Any, Any]]:
    """As `frame_columns`, also for a mapping of columns. Its pandas series all go by the labels of the first."""
    if is_frame(table):
        return [(title, column.to_native()) for title, column in frame_columns(table)]
    columns = dict(table)
    if not (titles := [title for title, column in columns.items() if hasattr(column, "iloc")]):
        return list(columns.items())
    index = columns[titles[0]].index
    for title in (title for title in titles if not columns[title].index.equals(index)):
        if index.is_unique and len(columns[title]) == len(index) and set(index) == set(columns[title].index):
            columns[title] = columns[title].reindex(index)
        else:  # as with states[:-1] beside states[1:]
            warnings.warn(
                f"the labels of column {title!r} are not those of column {titles[0]!r}, so their rows are paired by "
                "position; if that is meant, give arrays (.to_numpy())",
                stacklevel=2,
            )
    levels = table_columns(columns[titles[0]].rename(None))[:-1]
    return [*(level for level in levels if level[0] not in columns), *columns.items()]


def column_values(column: Column) -> list[object]:
    """Python's own values, with ISO text for a time and None for a missing value."""
    import narwhals as nw

    if column.dtype == nw.Float32:  # 0.1, not 0.1000000015
        values = column.to_numpy().astype(str).astype(float).tolist()
    else:
        values = _iso_times(column) if column.dtype == nw.Datetime else column.to_list()
    return [None if missing else value for value, missing in zip(values, column.is_null().to_list(), strict=True)]


def _iso_times(column: Column) -> list[str]:
    """Many times faster than by way of objects."""
    if not (zone := getattr(column.dtype, "time_zone", None)):
        return _to_the_second(column.to_numpy())
    utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
    if fixed := _FIXED_OFFSET.fullmatch(zone):  # older versions of Arrow know only zones with names
        sign, hours, minutes = fixed.groups()
        wall: NDArray[Any] = utc + np.timedelta64(60 * int(sign + hours) + int(sign + minutes), "m")
    else:
        wall = column.dt.replace_time_zone(None).to_numpy()
    offsets = np.nan_to_num((wall - utc) / np.timedelta64(1, "m")).astype(int).tolist()
    suffixes = {n: f"{'-' if n < 0 else '+'}{abs(n) // 60:02}:{abs(n) % 60:02}" for n in set(offsets)}
    return [text + suffixes[offset] for text, offset in zip(_to_the_second(wall), offsets, strict=True)]


def _to_the_second(times: NDArray[np.datetime64]) -> list[str]:
    texts: list[str] = np.datetime_as_string(times + np.timedelta64(500, "ms"), "s").tolist()
    return texts


def category_order(column: Any) -> list[str]:
    """The names of a column's categories if they have an order, as bins do; otherwise none."""
    import narwhals as nw

    if is_frame(column):
        series = frame_columns(column)[-1][1]
        if isinstance(series.dtype, nw.Enum):
            return list(map(label_text, series.dtype.categories))
        column = series.to_native()
    if not getattr(getattr(column, "type", None), "ordered", False):  # narwhals does not know Arrow's order
        return []
    whole = column.combine_chunks() if hasattr(column, "combine_chunks") else column
    return list(map(label_text, whole.dictionary.to_pylist()))


def label_text(label: object) -> str:
    """A label as a name. A column with a missing value turns 3 into 3.0, which is still the name "3"."""
    if isinstance(label, float | np.floating) and label.is_integer():
        return str(int(label))
    return "" if label is None else str(label)
