"""Takes tagged sentences from a Hugging Face `datasets.Dataset`, without importing that library."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Protocol, cast, runtime_checkable

from torchhmm.storage.errors import InputError
from torchhmm.storage.parquet import with_label_names
from torchhmm.text.formats.jsonl import TAG_KEYS

_WORD_KEYS = ("tokens", "words")


@runtime_checkable
class Dataset(Protocol):
    """What is used of a `datasets.Dataset`."""

    @property
    def features(self) -> Mapping[str, object]:
        """Each column's type."""

    def __iter__(self) -> Iterator[Mapping[str, object]]:
        """The rows."""


def tagged_sentences(
    sentences: Iterable[Iterable[Sequence[str]]] | Dataset, column: str | None, input_columns: Sequence[str | int]
) -> Iterable[Iterable[Sequence[str]]]:
    """A dataset's rows as sentences of (word, inputs..., tag). Anything else is returned as it is."""
    if not isinstance(sentences, Dataset):
        return sentences
    names = [
        _first_present(sentences, _WORD_KEYS),
        *(_first_present(sentences, [str(name)]) for name in input_columns),
        _first_present(sentences, [column] if column else TAG_KEYS),
    ]
    return _sentences_of(sentences, names)


def _first_present(dataset: Dataset, names: Sequence[str]) -> str:
    for name in names:
        if name in dataset.features:
            return name
    raise InputError(f"the dataset has no column {' or '.join(names)}, only {', '.join(dataset.features)}; rename one")


def _sentences_of(dataset: Dataset, names: list[str]) -> Iterator[list[tuple[str, ...]]]:
    item_types = {name: getattr(dataset.features[name], "feature", None) for name in names}
    label_names = {name: labels for name, kind in item_types.items() if (labels := getattr(kind, "names", None))}
    for number, row in enumerate(dataset):
        named_row = with_label_names(row, label_names)
        columns = cast(list[list[str]], [named_row[name] for name in names])
        if not all(isinstance(cells, list) and len(cells) == len(columns[0]) for cells in columns):
            raise InputError(f"row {number} of the dataset: {' and '.join(names)} must be lists of one length")
        yield list(zip(*columns, strict=True))
