import pytest

from torchhmm import InputError
from torchhmm.tagging.metrics import Confusion, TagScore, score_tags

OUTCOMES = [("N", "N", True)] * 3 + [("N", "V", True), ("V", "V", False), ("V", "$x^$", False), ("V", "$x^$", True)]


def test_a_worked_example():
    scores = score_tags(OUTCOMES)
    assert (scores.accuracy, scores.known_accuracy, scores.unknown_accuracy) == pytest.approx((400 / 7, 60, 50))
    assert (scores.tokens, scores.unknown_tokens) == (7, 2)
    assert scores.per_tag == {
        "N": TagScore(100, 75, 600 / 7, 4),
        "V": TagScore(50, 100 / 3, 40, 3),
        "$x^$": TagScore(0, 0, 0, 0),
    }
    macro = (scores.macro_precision, scores.macro_recall, scores.macro_f1)
    assert macro == pytest.approx((50, (75 + 100 / 3) / 3, (600 / 7 + 40) / 3))
    assert scores.confusions == [Confusion("V", "$x^$", 2), Confusion("N", "V", 1)]


def test_rates_over_no_words():
    assert score_tags([("N", "N", True)]).unknown_accuracy is None
    with pytest.raises(InputError, match="no tagged words"):
        score_tags([])


@pytest.mark.slow
def test_the_picture_shows_tags_as_text(tmp_path):
    score_tags(OUTCOMES).plot(tmp_path / "matrix.svg")
    assert "<!-- $x^$ -->" in (tmp_path / "matrix.svg").read_text()
    with pytest.raises(InputError, match=r"must end in \.png"):
        score_tags(OUTCOMES).plot(tmp_path / "matrix.txt")
