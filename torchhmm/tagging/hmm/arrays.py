"""A model as the arrays of a model file. Reading checks every index, since the kernels check none."""

from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from torchhmm.storage.model_file import ModelFile, pack_strings
from torchhmm.tagging.hmm.counts import MAX_OWN_STATES, Counts, SparseCounts, States
from torchhmm.tagging.hmm.features import Features
from torchhmm.tagging.hmm.guesser import Guesser
from torchhmm.tagging.hmm.model import Model
from torchhmm.tagging.options import MAX_TAGS, Options

_TABLES = ("word_tags", "state_pairs", "tag_triples")


def to_arrays(model: Model) -> dict[str, np.ndarray]:
    counts = model.counts
    arrays = {"words": pack_strings(counts.words)}
    for name in _TABLES:
        cells, values, _ = getattr(counts, name)
        arrays |= {f"{name}.cells": cells.numpy(), f"{name}.counts": values.numpy()}
    if model.guesser is not None:
        arrays |= {
            "guesser.features": pack_strings(model.guesser.names),
            "guesser.weights": model.guesser.weights.numpy(),
        }
    return arrays


def to_metadata(model: Model) -> dict[str, Any]:
    counts = model.counts
    return {
        "method": "hmm",
        "options": asdict(model.options),
        "tags": list(counts.tags),
        "vocabulary": len(counts.words),
        "own_state_words": counts.own_state_words,
    }


def from_arrays(file: ModelFile) -> Model:
    options = Options(**file.metadata["options"])
    tags, own_state_words, words = file.metadata["tags"], file.metadata["own_state_words"], file.strings("words")
    if not isinstance(tags, list) or not 0 < len(tags) <= MAX_TAGS or not all(isinstance(tag, str) for tag in tags):
        raise ValueError("its tags are malformed")
    if type(own_state_words) is not int or not 0 <= own_state_words <= min(len(words), options.word_states):
        raise ValueError("own_state_words is out of range")
    word_tags = _table(file, "word_tags", len(words), len(tags))
    if len(word_tags.rows.unique_consecutive()) != len(words):
        raise ValueError("a word has no tag")
    if (word_tags.rows < own_state_words).sum() > MAX_OWN_STATES:
        raise ValueError("it has too many states")
    states, size = len(States.build(word_tags, own_state_words, options.case_states).tags), len(tags) + 1
    if options.order == 0 and states != size:
        raise ValueError("a model of order 0 cannot split its states")
    pairs, triples = _table(file, "state_pairs", states, states), _table(file, "tag_triples", size * size, size)
    counts = Counts(tags, words, own_state_words, word_tags, pairs, triples)
    guesser = None
    if options.unknown == "guesser":
        names = file.strings("guesser.features")
        weights = torch.tensor(file.array("guesser.weights", np.float16, len(names), len(tags)))
        guesser = Guesser(Features(counts), names, weights)
    model = Model(options, counts, guesser)
    if not all(np.isfinite(table.numpy()).all() for table in model.transitions):
        raise ValueError("its counts contradict each other")
    return model


def _table(file: ModelFile, name: str, height: int, width: int) -> SparseCounts:
    cells = file.array(f"{name}.cells", np.int64, None)
    values = file.array(f"{name}.counts", np.float64, len(cells))
    in_order = (cells[1:] > cells[:-1]).all() and ((cells >= 0) & (cells < height * width)).all()
    if not in_order or not ((values > 1e-30) & (values < 1e30)).all():
        raise ValueError(f"{name} is out of range")
    return SparseCounts(torch.tensor(cells), torch.tensor(values), width)
