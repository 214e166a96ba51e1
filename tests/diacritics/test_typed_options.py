from typing import get_type_hints

from torchhmm.diacritics.options import DiacritizerOptions, OptionChanges


def test_the_options_that_editors_complete_are_those_that_are_checked():
    assert get_type_hints(OptionChanges) == get_type_hints(DiacritizerOptions)
