"""Reads Parquet. Sizes are checked first, because its encodings can turn a small file into a very large table."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from koopcast.data import limits
from koopcast.errors import KoopcastError


def parquet_frame(name: str, content: bytes) -> pd.DataFrame:
    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        limits.check_shape(name, file.metadata.num_rows, file.metadata.num_columns)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        _check_bytes(name, sum(group.total_byte_size for group in groups))
        _check_bytes(name, _bytes_of_text(file, content))
        return file.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise KoopcastError(f"Cannot read {name} as Parquet: {error}") from None


def _bytes_of_text(file: pq.ParquetFile, content: bytes) -> int:
    """The size of the text columns once read. The file stores a repeated text once, but the table repeats it."""
    kinds = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())
    if not (names := [field.name for field in file.schema_arrow if field.type in kinds]):
        return 0
    table = pq.ParquetFile(pa.BufferReader(content), read_dictionary=names).read(names)
    chunks = (chunk for column in table.columns for chunk in column.chunks if isinstance(chunk, pa.DictionaryArray))
    return sum(pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0 for chunk in chunks)


def _check_bytes(name: str, size: int) -> None:
    limits.check_size(name, size, limits.MOST_PARQUET_BYTES, "bytes when unpacked")
