"""What `torchhmm train tagger --from MODEL` needs besides a first training."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import typer

from torchhmm.cli.common import models, terminal
from torchhmm.storage.errors import InputError
from torchhmm.tagging.updating.settings import resolve_weight, update_options

if TYPE_CHECKING:
    from torchhmm.tagging.tagger import Tagger

_KEPT_SETTINGS = ("kind", "scheme", "preset", "tag_map", "drop_contacts", "vectors", "gazetteer")
_TAGS_SHOWN = 10


def load_earlier(
    name: str, context: typer.Context, changes: Mapping[str, object], weight: float | None, device: str
) -> "Tagger":
    """The tagger that --from names. Refuses the flags that an update of it cannot follow."""
    from torchhmm.tagging.tagger import Tagger

    for setting in _KEPT_SETTINGS:
        source = context.get_parameter_source(setting)
        if source is not None and source.name == "COMMANDLINE":
            flag = "--" + setting.replace("_", "-")
            raise InputError(f"an update keeps the {flag} of the first training; leave it out, or train anew")
    earlier = models.load_model(name, Tagger, device)
    description = earlier.info()
    update_options(description["method"], description["options"], changes)
    resolve_weight(description["method"], weight)
    return earlier


def usual_column(earlier: "Tagger") -> str | None:
    """Where to find the tags, in a file that has several kinds, if --column does not say."""
    from torchhmm.text.formats import conllu

    return earlier.info()["training"]["column"] or conllu.column_for(earlier.tags, None, earlier.scheme)


def report(tagger: "Tagger", output: str, seconds: float) -> None:
    update = tagger.info()["training"]["updates"][-1]
    new_tags = update["new_tags"]
    if new_tags:
        shown = terminal.printable(" ".join(new_tags[:_TAGS_SHOWN]))
        more = f" and {len(new_tags) - _TAGS_SHOWN} more" if len(new_tags) > _TAGS_SHOWN else ""
        terminal.warn(f"the model did not have the tags {shown}{more}; if they are not meant to be new, check --column")
    terminal.say(
        f"Updated with {update['tokens']:,} words in {update['sentences']:,} sentences, "
        f"in {seconds:.1f} s. New words: {update['new_words']:,}. Saved {output}"
    )
