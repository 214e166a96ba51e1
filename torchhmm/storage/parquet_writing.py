"""Turns tagged JSON Lines into Parquet, as Hugging Face stores corpora, a row group at a time.

A Parquet file cannot be appended to, and its types must be known before its first row. So a run writes JSON Lines,
which can be resumed and shared among ranks, and this module converts them when they are whole.
"""

import json
import warnings
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from typing import TYPE_CHECKING, BinaryIO

from torchhmm.storage import parquet
from torchhmm.storage.errors import InputError
from torchhmm.storage.json_lines import JsonValue, read_json_lines

if TYPE_CHECKING:
    import pyarrow

Row = dict[str, JsonValue]

_TAGS = "tags"
_CONFIDENCES = "confidences"
# A row group holds about this much JSON, or as much of the input's own columns.
_GROUP_BYTES = 1 << 22
# Other programs' notes, such as Spark's copy of the schema, would hide the new columns.
_KEPT_METADATA = (b"pandas",)
# The errors that pyarrow raises for a value of the wrong type derive from these.
_CONVERSION_ERRORS = (ValueError, TypeError, OverflowError, NotImplementedError)


class TaggedParquet:
    """Writes the rows of a tagging run, with their tags as the numbers of `label_names`.

    If the run's `inputs` are Parquet files, their other columns are copied from them, and so keep their types.
    Inputs that cannot share one table are refused at once.
    """

    def __init__(self, inputs: Sequence[str], label_names: Sequence[str]) -> None:
        parquet.require_pyarrow("writing Parquet")
        self._label_numbers = {name: number for number, name in enumerate(label_names)}
        self._sources = inputs if any(map(parquet.is_parquet, inputs)) else []
        self._source_schema = _shared_schema(self._sources) if self._sources else None

    def write(self, lines: BinaryIO, output: BinaryIO) -> None:
        """`lines` has an object for each row, and is read more than once."""
        types = _column_types(lines) if self._source_schema is None else _added_types(lines, self._source_schema)
        text_columns = {name for name, kind in types.items() if kind is None}
        while misfit := self._write_table(lines, output, types, text_columns):
            text_columns.add(misfit)
            output.seek(0)
            output.truncate()
        for name in sorted(text_columns):
            warnings.warn(f"no one Parquet type fits the values of {name!r}, so they are JSON text", stacklevel=1)

    def _write_table(
        self, lines: BinaryIO, output: BinaryIO, types: dict[str, "pyarrow.DataType"], text_columns: set[str]
    ) -> str | None:
        """Gives up at a column that has a value outside its type, and returns its name."""
        import pyarrow
        from pyarrow.parquet import ParquetWriter

        new_types = types | dict.fromkeys(text_columns, pyarrow.string())
        schema = self._schema(new_types)
        with ParquetWriter(output, schema, write_page_checksum=True) as writer, closing(self._groups(lines)) as groups:
            for rows, copied in groups:
                columns = {}
                for name, kind in new_types.items():
                    try:
                        columns[name] = pyarrow.array(self._cells(rows, name, name in text_columns), kind)
                    except _CONVERSION_ERRORS:
                        return name
                arrays = [columns[name] if name in columns else copied[name] for name in schema.names]
                writer.write_table(pyarrow.Table.from_arrays(arrays, schema=schema))
        return None

    def _cells(self, rows: list[Row], name: str, as_text: bool) -> list[JsonValue]:
        cells = [row.get(name) for row in rows]
        if name == _TAGS:
            return [None if tags is None else [self._label_numbers[tag] for tag in tags] for tags in cells]
        return [None if cell is None else _as_json(cell) for cell in cells] if as_text else cells

    def _schema(self, new_types: dict[str, "pyarrow.DataType"]) -> "pyarrow.Schema":
        import pyarrow

        source = pyarrow.schema([]) if self._source_schema is None else self._source_schema
        # Confidences from an earlier run would not belong to the new tags.
        fields = {field.name: field for field in source if field.name != _CONFIDENCES}
        features = {name: kind for name, kind in parquet.features(source).items() if name in fields.keys() - new_types}
        fields |= {name: pyarrow.field(name, kind) for name, kind in new_types.items()}
        labels = {"names": list(self._label_numbers), "_type": "ClassLabel"}
        features[_TAGS] = {"feature": labels, "_type": "Sequence"}
        metadata = {key: note for key, note in (source.metadata or {}).items() if key in _KEPT_METADATA}
        metadata[parquet.HUGGING_FACE] = json.dumps({"info": {"features": features}})
        return pyarrow.schema(fields.values(), metadata)

    def _groups(self, lines: BinaryIO) -> Generator[tuple[list[Row], "pyarrow.Table"], None, None]:
        """Each row group's tagged rows, beside the same rows of the input if that is Parquet."""
        if not self._sources:
            yield from ((rows, None) for rows in _row_groups(lines))
            return
        lines.seek(0)
        changed = InputError(f"{self._sources[0]}: the input changed while it was being tagged; run again")
        for table in _source_tables(self._sources):
            rows = _parsed([lines.readline() for _ in range(table.num_rows)])
            if len(rows) != table.num_rows:
                raise changed
            yield rows, table
        if lines.readline():
            raise changed


def _shared_schema(paths: Sequence[str]) -> "pyarrow.Schema":
    remedy = "tag them into separate files, or write JSON Lines"
    for path in paths:
        if not parquet.is_parquet(path):
            raise InputError(f"{path}: this is not Parquet, as other inputs are; {remedy}")
    first = parquet.schema_of(paths[0])
    for path in paths[1:]:
        schema = parquet.schema_of(path)
        if not schema.equals(first) or parquet.label_names(schema) != parquet.label_names(first):
            raise InputError(f"{path}: its columns or label names are not those of {paths[0]}; {remedy}")
    return first


def _source_tables(paths: Sequence[str]) -> Iterator["pyarrow.Table"]:
    import pyarrow

    for path in paths:
        waiting = []
        waiting_bytes = 0
        for batch in parquet.batches(path):
            waiting.append(batch)
            waiting_bytes += batch.nbytes
            if waiting_bytes >= _GROUP_BYTES:
                yield pyarrow.Table.from_batches(waiting)
                waiting = []
                waiting_bytes = 0
        if waiting:
            yield pyarrow.Table.from_batches(waiting)


def _parsed(lines: list[bytes]) -> list[Row]:
    return [line.content for _, line in read_json_lines(map(bytes.decode, lines), "the tagged rows")]


def _row_groups(lines: BinaryIO) -> Iterator[list[Row]]:
    lines.seek(0)
    while group := lines.readlines(_GROUP_BYTES):
        yield _parsed(group)


def _added_types(lines: BinaryIO, source: "pyarrow.Schema") -> dict[str, "pyarrow.DataType"]:
    """The columns that tagging has set in the rows of a Parquet file."""
    import pyarrow

    keys = {key for rows in _row_groups(lines) for row in rows for key in row}
    types = {}
    has_words = "tokens" in source.names or "words" in source.names
    if "offsets" in keys and not (has_words and "offsets" in source.names):
        types["tokens"] = pyarrow.list_(pyarrow.string())
        types["offsets"] = pyarrow.list_(pyarrow.list_(pyarrow.int64()))
    types[_TAGS] = pyarrow.list_(pyarrow.int64())
    if _CONFIDENCES in keys:
        types[_CONFIDENCES] = pyarrow.list_(pyarrow.float64())
    if "problem" in keys.difference(source.names):
        types["problem"] = pyarrow.string()
    return types


def _column_types(lines: BinaryIO) -> dict[str, "pyarrow.DataType | None"]:
    """For each key of the rows, in the order in which they are met, the type that fits all its values, if any does."""
    import pyarrow

    types: dict[str, pyarrow.DataType | None] = {}
    for rows in _row_groups(lines):
        for name in dict.fromkeys(key for row in rows for key in row):
            types[name] = _widened(types.get(name, pyarrow.null()), [row.get(name) for row in rows])
    if not types:
        types["tokens"] = pyarrow.list_(pyarrow.string())
    types[_TAGS] = pyarrow.list_(pyarrow.int64())
    return {name: kind if kind is not None and _is_storable(kind) else None for name, kind in types.items()}


def _widened(kind: "pyarrow.DataType | None", cells: list[JsonValue]) -> "pyarrow.DataType | None":
    import pyarrow

    if kind is None:
        return None
    try:
        schemas = [pyarrow.schema({"cell": each}) for each in (kind, pyarrow.array(cells).type)]
        return pyarrow.unify_schemas(schemas, promote_options="permissive").field(0).type
    except _CONVERSION_ERRORS:
        return None


def _is_storable(kind: "pyarrow.DataType") -> bool:
    """Parquet has no type for an object without keys."""
    import pyarrow

    inner_types = [kind.field(index).type for index in range(kind.num_fields)]
    return all(map(_is_storable, inner_types)) and kind != pyarrow.struct([])


def _as_json(cell: JsonValue) -> str:
    # A lone surrogate, which UTF-8 cannot hold, becomes JSON's own escape.
    return json.dumps(cell, ensure_ascii=False).encode("utf-8", "backslashreplace").decode()
