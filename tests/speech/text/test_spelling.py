import pytest

from torchhmm.speech.recordings.labels import read_labels
from torchhmm.speech.recordings.questions import read_questions
from torchhmm.speech.text.spelling import LabelFitter

CONTEXT = "x^x-a+x=x@1_1/E:content+1@{}+2&{}+0#0+0/H:2=2{}1=1|L-L%/I:0=0/J:2+2-1"
IN_HTS = [CONTEXT.format(1, 1, "^"), CONTEXT.format(2, 2, "^")]
IN_FESTIVAL = [CONTEXT.format(1, 0, "@"), CONTEXT.format(2, 1, "@")]


@pytest.mark.parametrize(
    ("pattern", "contexts", "expected"),
    [
        ("*^1=*", IN_FESTIVAL, IN_HTS),
        ("*=1?^*", IN_FESTIVAL, IN_HTS),
        ("*^1=*", IN_HTS, IN_HTS),
        ("*^1=*", [context.replace("^1=", "@1=") for context in IN_HTS], IN_HTS),
        ("*@1=*", IN_HTS, IN_FESTIVAL),
        ("*@1=*", IN_FESTIVAL, IN_FESTIVAL),
        ("*=x@*", IN_HTS, IN_HTS),
        ("*-a+*", IN_FESTIVAL, IN_FESTIVAL),
    ],
)
def test_labels_take_the_spelling_of_the_questions(pattern, contexts, expected):
    assert LabelFitter([(pattern,)]).fitted(read_labels(contexts)).contexts == expected


def test_a_missing_field_is_told_from_another_value():
    fitting = [("*-zh+*",), ("zh^*",), ("*|NONE/I:*",), ("*-9",), ("*/K:1_*", "*-a+*"), ("*a*b*",)]
    lacking = [("*/K:1_*",), ("*!?-*", "*!10-*")]
    fitter = LabelFitter(fitting + lacking)
    assert fitter.unanswerable(read_labels(IN_HTS)) == lacking
    with pytest.warns(UserWarning, match="<labels>: these labels lack the fields for 2 of the voice's 8 questions"):
        fitter.warn_of_misfit(read_labels(IN_HTS))


def test_real_labels_fit_their_questions(data):
    fitter = LabelFitter(read_questions(data / "arctic-slt/questions.hed"))
    for path in sorted((data / "arctic-slt/lab").iterdir())[::20]:
        labels = read_labels(path)
        assert fitter.unanswerable(labels) == []
        assert fitter.fitted(labels) == labels
