"""Every layout of the same observations gives the same answers."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.support.hmms import model, rows_for
from torchhmm.nn import HMM, Gaussian

SIZES = [20, 3, 0, 11]
LAYOUTS = {
    "array": lambda rows: (rows.numpy(), np.array(SIZES)),
    "tensors": lambda rows: ([row[:size] for row, size in zip(rows, SIZES, strict=True)], None),
    "arrays": lambda rows: ([row[:size].numpy() for row, size in zip(rows, SIZES, strict=True)], None),
    "lists": lambda rows: ([row[:size].tolist() for row, size in zip(rows, SIZES, strict=True)], None),
    "stacked": lambda rows: (np.concatenate(LAYOUTS["arrays"](rows)[0]), SIZES),
}


def answers(hmm, *arguments, **options):
    history = torch.tensor(hmm.fit(*arguments, iterations=2, **options))
    return history, hmm(*arguments, **options), hmm.decode(*arguments, **options), hmm.posteriors(*arguments, **options)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", ["categorical", "full", "autoregressive"])
def test_layouts(layout, kind):
    rows = rows_for(kind)
    labels = torch.tensor([-1, 0, -1, -1, 1] * 4).repeat(4, 1)
    expected = answers(model(kind), rows, torch.tensor(SIZES), states=labels)
    assert_close(answers(model(kind), *LAYOUTS[layout](rows), states=LAYOUTS[layout](labels)[0]), expected)


def test_one_sequence_in_many_forms():
    pandas = pytest.importorskip("pandas", reason="needs the integrations extra")
    values = [1.0, 2.0, 8.0, 9.0]
    hmm = HMM(2, Gaussian(2, 1, allow_missing=True))
    forms = [
        values,
        np.array(values[::-1])[::-1],
        np.array(values)[:, None],
        pandas.Series(values),
        [[v] for v in values],
    ]
    for form in [*forms, pandas.DataFrame({"level": values}), torch.tensor([values])]:
        assert_close(hmm(form), hmm(torch.tensor(values).view(1, 4, 1)))
    assert_close(hmm(pandas.DataFrame({"level": pandas.array([1, None], "Int64")})), hmm([1.0, np.nan]))
    with pytest.raises(TypeError, match="column of text"):
        hmm(pandas.DataFrame({"day": ["Monday"]}))


def test_a_column_of_symbols():
    symbols = rows_for("categorical")[0]
    hmm = model("categorical")
    assert_close(hmm(symbols.numpy()[:, None]), hmm(symbols[None]))
    assert_close(hmm(symbols[:, None], [10, 10]), hmm(symbols.view(2, 10)))
    with pytest.warns(UserWarning, match="read as 20 rows of one symbol"):
        assert hmm(symbols[:, None]).shape == (20,)


@pytest.mark.parametrize("is_padded", [False, True])
def test_padding_is_never_scored(is_padded):
    sequences = [torch.randn(size, 2).double() for size in [5] * 30 + [3000] + [9] * 30]
    padded = torch.nn.utils.rnn.pad_sequence(sequences, batch_first=True), [len(row) for row in sequences]
    hmm = model()
    scored = []
    hmm.emissions.register_forward_hook(lambda _, __, scores: scored.append(scores.shape[:2].numel()))
    arguments = padded if is_padded else (sequences,)
    results = hmm.decode(*arguments).paths, hmm.filter(*arguments).marginals, hmm(*arguments)
    assert sum(scored) < 3 * 2 * 3420
    for row in (0, 30, 60):
        alone = sequences[row]
        expected = hmm.decode(alone).paths[0], hmm.filter(alone).marginals[0], hmm(alone)[0]
        assert_close((results[0][row, : len(alone)], results[1][row, : len(alone)], results[2][row]), expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.zeros((9, 2)), [4, 4]), "add up to 9, got 2 that add up to 8"),
        ((np.zeros((9, 5)),), r"got \[9, 5\]"),
        (([np.zeros((9, 2)), np.zeros((4, 3))],), r"sequence 1 must have shape \[T, 2\], got \[4, 3\]"),
    ],
)
def test_an_error_names_the_shape_that_was_given(arguments, message):
    with pytest.raises(ValueError, match=message):
        model().fit(*arguments)
