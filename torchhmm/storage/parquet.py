"""Reads a Parquet file as JSON Lines, a batch of rows at a time, so that row N is line N."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from typing import TYPE_CHECKING

from torchhmm.storage.errors import InputError
from torchhmm.storage.json_lines import JsonValue

if TYPE_CHECKING:
    import pyarrow
    from pyarrow.parquet import ParquetFile

SIGNATURE = b"PAR1\x15"
"""The format's magic number, and the first byte of the page header that follows it."""
SUFFIX = ".parquet"
HUGGING_FACE = b"huggingface"
"""The entry of a schema's metadata that holds the columns' features."""

_ROWS_AT_ONCE = 1024
_BYTES_AT_ONCE = 1 << 22


def require_pyarrow(purpose: str) -> None:
    try:
        import_module("pyarrow.parquet")
    except ImportError:
        raise InputError(f"{purpose} needs pyarrow; install torchhmm[parquet]") from None


def is_parquet(path: str) -> bool:
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as stream:
        return stream.read(len(SIGNATURE)) == SIGNATURE


@contextmanager
def _opened(path: str) -> Iterator["ParquetFile"]:
    require_pyarrow(f"{path}: reading Parquet")
    import pyarrow
    from pyarrow.parquet import ParquetFile

    try:
        # These settings read a page at a time, where the defaults would hold whole row groups.
        with ParquetFile(path, pre_buffer=False, buffer_size=1 << 16, page_checksum_verification=True) as file:
            names = file.schema_arrow.names
            if len(set(names)) < len(names):
                raise InputError(f"{path}: two of its columns have the same name; rename one")
            yield file
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{path}: the Parquet data is cut short or damaged ({cause}); fetch it again") from None


def schema_of(path: str) -> "pyarrow.Schema":
    with _opened(path) as file:
        return file.schema_arrow


def batches(path: str) -> Iterator["pyarrow.RecordBatch"]:
    """The rows, a few at a time. There are fewer in a batch where they are large, as those with sound are."""
    with _opened(path) as file:
        for index in range(file.num_row_groups):
            group = file.metadata.row_group(index)
            rows_that_fit = _BYTES_AT_ONCE * group.num_rows // max(group.total_byte_size, 1)
            rows_at_once = min(max(rows_that_fit, 1), _ROWS_AT_ONCE)
            rows_read = 0
            for batch in file.iter_batches(rows_at_once, row_groups=[index], use_threads=False):
                batch.validate(full=True)
                rows_read += batch.num_rows
                yield batch
            if rows_read != group.num_rows:
                raise OSError(f"a group of {group.num_rows:,} rows has {rows_read:,}")


def as_json_lines(path: str) -> Iterator[bytes]:
    """The rows in UTF-8, with names in place of the numbers that Hugging Face stores for labels."""
    if not is_parquet(path):
        cause = "Parquet cannot be read from a pipe or a compressed file, since its index is at its end"
        raise InputError(f"{path}: {cause}; name the unpacked file")
    names = label_names(schema_of(path))
    for batch in batches(path):
        columns = map(_python_values, batch.columns)
        rows = (dict(zip(batch.schema.names, cells, strict=True)) for cells in zip(*columns, strict=True))
        lines = (json.dumps(with_label_names(row, names), ensure_ascii=False, default=str) + "\n" for row in rows)
        yield "".join(lines).encode()


def _python_values(column: "pyarrow.Array") -> list[object]:
    """Python has no value for some times, such as those past the year 9999. They are given as Arrow prints them."""
    try:
        return column.to_pylist()
    except (ValueError, OverflowError, LookupError):
        return [column.slice(index, 1).to_string(skip_new_lines=True)[1:-1] for index in range(len(column))]


def with_label_names(row: Mapping[str, object], label_names: Mapping[str, list[str]]) -> dict[str, object]:
    """The row with each list of label numbers spelt out. A number without a name, such as -1, becomes None."""
    named_row = dict(row)
    for column, names in label_names.items():
        numbers = row.get(column)
        if isinstance(numbers, list):
            named_row[column] = [_label_name(number, names) for number in numbers]
    return named_row


def _label_name(number: object, names: list[str]) -> object:
    # A program that has spelt the labels out may have left the metadata as it was.
    if not isinstance(number, int):
        return number
    return names[number] if 0 <= number < len(names) else None


def features(schema: "pyarrow.Schema") -> dict[str, JsonValue]:
    """What Hugging Face has noted of each column, if anything."""
    try:
        return dict(json.loads(schema.metadata[HUGGING_FACE])["info"]["features"])
    except (LookupError, ValueError, TypeError):
        return {}


def label_names(schema: "pyarrow.Schema") -> dict[str, list[str]]:
    """For each column that holds lists of class labels, their names."""
    names_by_column = {}
    for column, kind in features(schema).items():
        # A list's item type is under "feature", or in older files is the one item of a JSON array.
        match kind:
            case {"feature": {"names": list(names)}} | [{"names": list(names)}]:
                names_by_column[column] = names
    return names_by_column
