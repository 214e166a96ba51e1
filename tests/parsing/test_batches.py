"""A batch of sentences costs a device little more than one."""

import pytest

from tests.support import grammars
from torchhmm import Parser, Tree
from torchhmm.parsing.trees.treebank import cleaned

SENTENCES = [cleaned(Tree.from_string(text)).words() for text in grammars.TREEBANK]
OPTIONS = {"markov": {}, "latent": {"substates": 2, "grammars": 2, "iterations": 2}}


@pytest.mark.parametrize("preset", OPTIONS)
def test_launches_and_waits_do_not_grow_with_the_batch(preset, standin):
    parser = Parser.fit(grammars.TREEBANK * 3, preset=preset, **OPTIONS[preset]).to("standin")
    parser.parse(SENTENCES)
    for method in (parser.parse, parser.log_prob, lambda sentences: parser.kbest(sentences, k=3)):
        few, many = (standin.cost(lambda: method(SENTENCES * copies)) for copies in (2, 20))  # noqa: B023
        assert many.launches <= 1.05 * few.launches
        assert many.waits == few.waits


@pytest.mark.parametrize("preset", OPTIONS)
def test_k_best_lists_are_those_of_each_sentence_alone(preset, backend):
    parser = Parser.fit(grammars.TREEBANK * 3, preset=preset, **OPTIONS[preset])
    for words, parses in zip(SENTENCES, parser.kbest(SENTENCES, k=3, backend=backend), strict=True):
        alone = list(parser.parses(words, backend=backend))[:3] if len(words) < 6 else parser.kbest([words], k=3)[0]
        assert [parse.log_prob for parse in parses] == pytest.approx([parse.log_prob for parse in alone], abs=1e-4)


def test_the_command_fills_each_chart_once_for_k_best(shell, monkeypatch):
    from torchhmm.parsing.inference import chart_model

    fills = []
    for name in ("max_chart", "best_derivations"):
        fill = getattr(chart_model, name)
        monkeypatch.setattr(
            chart_model, name, lambda *given, fill=fill, **more: fills.append(1) or fill(*given, **more)
        )
    with open("fish.txt", "w") as grammar, open("text.txt", "w") as text:
        grammar.write(grammars.FISH)
        text.write((" ".join(grammars.FISH_SENTENCE) + "\n") * 5 + "with\n")
    status, output, message = shell("parse --grammar fish.txt text.txt -k 2")
    assert (status, output.count("(S "), fills) == (0, 10, [1])
    assert "no parse: 1 sentence" in message
