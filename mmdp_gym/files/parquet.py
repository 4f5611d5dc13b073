"""A Parquet file as an Arrow table. A small file can hold a huge one, so its size is worked out first."""

from collections.abc import Iterator
from io import BytesIO
from typing import TYPE_CHECKING

from mmdp_gym.errors import MissingExtraError
from mmdp_gym.files.containers import unpacking
from mmdp_gym.files.sizes import check_size

if TYPE_CHECKING:
    import pyarrow as pa
    from pyarrow.parquet import FileMetaData

PARQUET = b"PAR1\x15"

_BYTES_OF_A_NUMBER = 8
_ROWS_AT_A_TIME = 256


def read_parquet(data: bytes) -> "pa.Table":
    try:
        from pyarrow.parquet import ParquetFile
    except ImportError:
        raise MissingExtraError.of("parquet", "Reading Parquet") from None
    with unpacking("Parquet file"):
        file = ParquetFile(BytesIO(data))
        check_size("rows in a sheet", file.metadata.num_rows)
        total = 0
        for size in _decoded_sizes(data, file.metadata):
            total = check_size("bytes in a Parquet table, once decoded", total + size)
        return file.read(use_threads=False)


def _decoded_sizes(data: bytes, metadata: "FileMetaData") -> Iterator[int]:
    """The table's bytes, a part at a time. Each part is small enough to be measured, if those before it were."""
    from pyarrow.parquet import ParquetFile

    for index in range(metadata.num_columns):
        column = metadata.schema.column(index)
        chunks = [metadata.row_group(group).column(index) for group in range(metadata.num_row_groups)]
        for chunk in chunks:
            yield max(chunk.total_uncompressed_size, chunk.num_values * max(column.length, _BYTES_OF_A_NUMBER))
        if column.physical_type != "BYTE_ARRAY":
            continue
        # A text may be stored once for many rows: in a dictionary, or as the start that it shares with the one before.
        encodings = {encoding for chunk in chunks for encoding in chunk.encodings}
        if "DELTA_BYTE_ARRAY" in encodings:
            batches = ParquetFile(BytesIO(data)).iter_batches(_ROWS_AT_A_TIME, columns=[column.path], use_threads=False)
            yield from (batch.nbytes for batch in batches)
        elif encodings & {"PLAIN_DICTIONARY", "RLE_DICTIONARY"}:
            table = ParquetFile(BytesIO(data), read_dictionary=[column.path]).read([column.path], use_threads=False)
            yield from (_bytes_of_texts(part) for texts in table.columns for part in texts.chunks)


def _bytes_of_texts(array: "pa.Array") -> int:
    """Of the texts that are kept in dictionaries, also within lists and records."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if isinstance(array, pa.DictionaryArray):
        return int(pc.sum(pc.binary_length(array.dictionary).take(array.indices)).as_py() or 0)
    if isinstance(array, pa.StructArray):
        return sum(map(_bytes_of_texts, array.flatten()))
    return _bytes_of_texts(array.values) if pa.types.is_nested(array.type) else 0
