import pytest

from torchhmm import Tree
from torchhmm.parsing.metrics import score_trees

GOLD = "(ROOT (S (NP (NP (DT a) (NN b))) (, ,) (VP (VB c) (PRT (RP d)) (X (: -))) (. .)))"


@pytest.mark.parametrize(
    ("predicted", "counts"),
    [
        ("(TOP (S (NP (NP (DT a) (NN b) (, ,))) (VP (VB c) (ADVP (RB d) (: -) (. .)))))", (5, 5, 5)),
        ("(S (NP (DT a) (NN b)) (NN ,) (VP (VB c)) (PP (RP d)) (: -) (. .))", (2, 5, 4)),
        ("(ROOT (S (NP (NP (NP (DT a) (NN b)))) (, ,) (VB c) (RP d) (: -) (. .)))", (3, 5, 4)),
    ],
    ids=["punctuation, root and PRT do not matter", "labels and ends do", "repeated brackets match once each"],
)
def test_evalbs_rules(predicted, counts):
    scores = score_trees([Tree.from_string(GOLD)], [Tree.from_string(predicted)])
    assert (scores.right_brackets, scores.brackets, scores.predicted_brackets) == counts
    assert scores.f1 == pytest.approx(200 * counts[0] / sum(counts[1:]))


def test_a_failed_sentence_counts_against_recall_and_long_ones_are_set_apart():
    short = Tree.from_string(GOLD)
    long = Tree.from_string("(S " + "(A a) " * 40 + "(. .))")
    scores = score_trees([short, long], [short, None])
    assert (scores.precision, scores.recall, scores.f1_up_to_40) == (100, pytest.approx(500 / 6), 100)
    assert (scores.failed, scores.exact_match, scores.tag_accuracy) == (1, 50, 100)
