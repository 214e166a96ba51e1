"""The options that editors complete, those that each kind checks, and the command's flags are the same."""

import inspect
import os
from typing import get_type_hints

from torchhmm import Tagger
from torchhmm.cli.train import tagger as command
from torchhmm.tagging.options import CrfOptions, HmmOptions, LstmOptions, TaggerOptions, TransformerOptions
from torchhmm.tagging.tagger import TagOptions


def test_the_typed_options_are_those_of_the_kinds():
    of_kinds = get_type_hints(HmmOptions) | get_type_hints(CrfOptions) | get_type_hints(LstmOptions)
    # An encoder may be given as a path, and is kept as a string.
    of_kinds |= get_type_hints(TransformerOptions) | {"encoder": str | os.PathLike[str]}
    assert get_type_hints(TaggerOptions) == of_kinds


def test_every_option_has_a_flag_that_leaves_the_default_alone():
    flags = inspect.signature(command.run).parameters
    assert [name for name in TaggerOptions.__annotations__ if flags[name].default is not None] == []


def test_the_typed_decoding_options_are_those_of_tag():
    arguments = get_type_hints(Tagger.tag)
    # `given` has an item for each sentence, so it cannot be passed on by methods that batch or split the text.
    del arguments["sentences"], arguments["given"], arguments["return"]
    assert get_type_hints(TagOptions) == arguments
