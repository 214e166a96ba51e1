import random

import numpy as np
import pytest
import torch

from tests.support import marked
from torchhmm import Diacritizer
from torchhmm.diacritics.letters import line_reader
from torchhmm.diacritics.letters.batches import Examples
from torchhmm.diacritics.letters.line_reader import read_lines, reader_shapes, reader_size
from torchhmm.diacritics.letters.reader_training import ReaderTrainer
from torchhmm.diacritics.writing.ranges import ranges
from torchhmm.diacritics.writing.script import resolve_script
from torchhmm.diacritics.writing.text import Text


def test_an_ending_follows_a_word_that_is_far_away():
    chance = random.Random(0)

    def line(first, last):
        between = chance.choices(["هُنَا", "فَقَطْ", "أَمْسِ"], k=3)
        return " ".join([first, *between, last])

    pairs = [("جَاءَ", "الْوَلَدُ"), ("رَأَيْتُ", "الْوَلَدَ")]
    model = Diacritizer.fit([line(*chance.choice(pairs)) for _ in range(300)], hidden_size=32, epochs=4)
    assert model.evaluate([line(*pair) for pair in pairs * 10]).der == 0


def test_each_line_is_read_by_itself(monkeypatch):
    generator = torch.Generator().manual_seed(0)
    shapes = reader_shapes(6) | {"piece_embeddings": (9, reader_size(6))}
    weights = {name: torch.randn(shape, generator=generator) for name, shape in shapes.items()}
    lengths = np.array([3, 0, 1, 7, 2])
    rows = np.random.default_rng(0).integers(9, size=(lengths.sum(), 2), dtype=np.int32)
    alone = [read_lines(weights, line, np.array([len(line)])) for line in np.split(rows, lengths.cumsum()[:-1])]
    together = read_lines(weights, rows, lengths)
    torch.testing.assert_close(together, torch.cat(alone), atol=1e-4, rtol=1e-4)
    assert together.any(1).tolist() == (lengths > 1).repeat(lengths).tolist()

    monkeypatch.setattr(line_reader, "_MAX_RUN_TOKENS", 4)
    in_runs = read_lines(weights, rows, lengths)
    monkeypatch.undo()
    torch.testing.assert_close(in_runs, read_lines(weights, rows, np.array([3, 1, 4, 3, 2])))


@pytest.mark.parametrize("steps", [1, 3, 50])
def test_an_epochs_runs_hold_every_example(steps):
    text = Text.of(resolve_script("arabic"), marked.ARABIC * 8)
    tokens = np.flatnonzero(text.is_word)[5:]
    examples = Examples(text=text, tokens=tokens, is_full=text.is_word, written=0.0)
    rows = np.zeros((len(text.lengths), 1), np.int32)
    trainer = ReaderTrainer(examples, rows, text.is_word, torch.zeros(3, 2))
    batches = list(trainer.epoch(steps, np.random.default_rng(0)))
    assert len(batches) == steps
    assert set(np.concatenate([runs.chosen for runs in batches])) == set(range(len(tokens)))
    for runs in batches:
        np.testing.assert_array_equal(ranges(runs.starts, runs.lengths)[runs.places], tokens[runs.chosen])
