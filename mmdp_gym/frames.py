"""The columns of a pandas, Polars or Arrow table. narwhals reads them alike, and none of the three is imported."""

import re
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from narwhals import Series

_ARROW_INDEX = re.compile(r"__index_level_\d+__")  # what Arrow and Parquet call an index of pandas that has no name


def is_frame(value: object) -> bool:
    """Whether this is a data frame, or one column of one."""
    return any(hasattr(type(value), name) for name in ("columns", "iloc", "__arrow_c_stream__"))


def has_labels(value: Any) -> bool:
    """Whether this is a data frame with titles, or a pandas series whose index does more than number it from 0."""
    return hasattr(type(value), "columns") or (hasattr(value, "iloc") and len(frame_columns(value)) > 1)


def frame_columns(frame: Any) -> list[tuple[str, "Series[Any]"]]:
    """Each column with its title, or with an empty one. An index comes first, unless it only numbers rows from 0."""
    import narwhals as nw

    if hasattr(frame, "iloc"):
        index, columns = frame.index, list(frame.items()) if frame.ndim > 1 else [(frame.name, frame)]
        if index.name is not None or not np.array_equal(index, np.arange(len(index))):
            levels = [(name, index.get_level_values(level).to_series()) for level, name in enumerate(index.names)]
            columns = [level for level in levels if level[0] is None or level[0] not in dict(columns)] + columns
        return [(label_text(title), nw.from_native(column, series_only=True)) for title, column in columns]
    table = nw.from_native(frame, allow_series=True, pass_through=True)
    if isinstance(table, nw.Series):
        return [(table.name, table)]
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    elif not isinstance(table, nw.DataFrame):
        table = nw.from_arrow(frame, backend="pyarrow")
    return sorted(((_ARROW_INDEX.sub("", name), table[name]) for name in table.columns), key=lambda pair: bool(pair[0]))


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


def column_values(column: "Series[Any]") -> list[Any]:
    """Python's own values, with ISO text for a time and None for a missing value."""
    import narwhals as nw

    if column.dtype == nw.Float32:  # 0.1, not 0.1000000015
        values = column.to_numpy().astype(str).astype(float).tolist()
    else:
        values = _iso_times(column) if column.dtype == nw.Datetime else column.to_list()
    return [None if missing else value for value, missing in zip(values, column.is_null().to_list(), strict=True)]


def _iso_times(column: "Series[Any]") -> list[str]:
    """Many times faster than by way of objects."""
    wall: Any = column.dt.replace_time_zone(None).to_numpy()
    texts: list[str] = np.datetime_as_string(wall + np.timedelta64(500, "ms"), "s").tolist()
    if not getattr(column.dtype, "time_zone", None):
        return texts
    utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
    minutes = np.nan_to_num((wall - utc) / np.timedelta64(1, "m")).astype(int).tolist()
    offsets = {n: f"{'-' if n < 0 else '+'}{abs(n) // 60:02}:{abs(n) % 60:02}" for n in set(minutes)}
    return [text + offsets[n] for text, n in zip(texts, minutes, strict=True)]


def category_order(column: Any) -> list[str]:
    """The names of a column's categories if they have an order, as bins do; otherwise none."""
    import narwhals as nw

    dtype = frame_columns(column)[-1][1].dtype if is_frame(column) else None
    categories = dtype.categories if isinstance(dtype, nw.Enum) else ()
    if getattr(getattr(column, "type", None), "ordered", False):  # narwhals does not know Arrow's order
        categories = column.combine_chunks().dictionary.to_pylist()
    return list(map(label_text, categories))


def label_text(label: object) -> str:
    """A label as a name. A column with a missing value turns 3 into 3.0, which is still the name "3"."""
    if isinstance(label, float | np.floating) and label.is_integer():
        return str(int(label))
    return "" if label is None else str(label)
