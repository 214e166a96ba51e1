"""Reads a Parquet file as JSON Lines, a batch of rows at a time, so that row N is line N."""

import json
import os
from collections.abc import Iterator, Mapping

from torchhmm.storage.errors import InputError

SIGNATURE = b"PAR1\x15"
"""The format's magic number, and the first byte of the page header that follows it."""

_ROWS_AT_ONCE = 1024


def as_json_lines(path: str) -> Iterator[bytes]:
    """The rows in UTF-8, with names in place of the numbers that Hugging Face stores for labels."""
    if not os.path.isfile(path):
        raise InputError("Parquet cannot be read from a pipe, since its index is at its end; name the file")
    try:
        import pyarrow
        from pyarrow.parquet import ParquetFile
    except ImportError:
        raise InputError(f"{path}: reading Parquet needs pyarrow; install torchhmm[parquet]") from None
    try:
        with ParquetFile(path) as file:
            label_names = _label_names(file.schema_arrow.metadata or {})
            for batch in file.iter_batches(_ROWS_AT_ONCE):
                rows = (with_label_names(row, label_names) for row in batch.to_pylist())
                yield "".join(json.dumps(row, ensure_ascii=False, default=str) + "\n" for row in rows).encode()
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{path}: the Parquet data is cut short or damaged ({error}); fetch it again") from None


def with_label_names(row: Mapping[str, object], label_names: Mapping[str, list[str]]) -> dict[str, object]:
    """The row with each list of label numbers spelt out. A number without a name, such as -1, becomes None."""
    named_row = dict(row)
    for column, names in label_names.items():
        numbers = row.get(column)
        if isinstance(numbers, list):
            named_row[column] = [names[number] if number in range(len(names)) else None for number in numbers]
    return named_row


def _label_names(metadata: Mapping[bytes, bytes]) -> dict[str, list[str]]:
    """For each column that holds lists of class labels, their names."""
    try:
        features = json.loads(metadata[b"huggingface"])["info"]["features"]
        # A list's item type is under "feature", or in older files is the one item of a JSON array.
        item_types = {
            name: kind[0] if isinstance(kind, list) else kind.get("feature") for name, kind in features.items()
        }
        return {name: kind["names"] for name, kind in item_types.items() if kind and "names" in kind}
    except (LookupError, ValueError, TypeError, AttributeError):
        return {}
