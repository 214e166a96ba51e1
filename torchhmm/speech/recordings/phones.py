"""Other names for the phones that a voice knows: of pauses, in another case, and with CMUdict's stress digits."""

import re
from collections.abc import Iterable

from torchhmm.speech.recordings.labels import Labels

# In order of preference, where a voice knows several.
_EDGE_PAUSES = "sil h# pau silence <sil> [sil] !sil silb sile _ <p:> <eps> sp ssil epi brth".split()
_INNER_PAUSES = ["pau", "sp", "ssil", *_EDGE_PAUSES]
_STRESSED_VOWEL = re.compile(r"(aa|ae|ah|ao|aw|ax|axr|ay|eh|er|ey|ih|ix|iy|ow|oy|uh|uw|ux)[012]")
# CMUdict writes the reduced vowels as unstressed full ones. Festival and TIMIT have names for them.
_REDUCED_VOWELS = {"ah0": "ax", "er0": "axr"}
# The groups are the phones from two before to two after. A triphone has only the middle three.
_NEIGHBOURS = re.compile(r"(?:([^-^~]+)[\^~])?([^-]*)-([^+]+)\+([^=@/]*)(?:=([^@/]*))?")
_CENTRE_GROUP = 3


def is_pause(phone: str) -> bool:
    """By any of its usual names, in either case."""
    return phone.lower() in _EDGE_PAUSES


def in_known_phones(labels: Labels, known: list[str]) -> Labels:
    """The labels with each phone that is not `known` renamed, if it plainly stands for one that is."""
    if set(labels.phones) <= set(known):
        return labels
    ignores_case = _has_one_case(known) and _has_one_case(labels.phones)
    last = len(labels.phones) - 1
    phones = []
    for index, phone in enumerate(labels.phones):
        if phone in known:
            phones.append(phone)
        elif is_pause(phone):
            preferred = _EDGE_PAUSES if index in (0, last) else _INNER_PAUSES
            phones.append(_first_known([phone.lower(), *preferred], known) or phone)
        else:
            phones.append(_known_name(phone, known, ignores_case) or phone)
    if labels.is_plain:
        return labels._replace(phones=phones, contexts=phones)
    return labels._replace(phones=phones, contexts=[_renamed(labels, phones, index) for index in range(last + 1)])


def _has_one_case(phones: Iterable[str]) -> bool:
    """False where case may tell phones apart, as with SAMPA's s and S."""
    letters = "".join(phone for phone in phones if not is_pause(phone))
    return letters in (letters.lower(), letters.upper())


def _first_known(lower_case_names: list[str], known: list[str]) -> str | None:
    spellings = {phone.lower(): phone for phone in known}
    return next((spellings[name] for name in lower_case_names if name in spellings), None)


def _known_name(phone: str, known: list[str], ignores_case: bool) -> str | None:
    if not ignores_case:
        return None
    name = phone.lower()
    names = [name]
    vowel = _STRESSED_VOWEL.fullmatch(name)
    voice_has_digits = any(known_phone[-1:].isdigit() for known_phone in known)
    if vowel and not voice_has_digits:
        names += [_REDUCED_VOWELS.get(name, vowel[1]), vowel[1]]
    return _first_known(names, known)


def _renamed(labels: Labels, phones: list[str], index: int) -> str:
    """One phone's context with the new `phones` in it, for the questions ask about neighbours too."""
    context = labels.contexts[index]
    match = _NEIGHBOURS.match(context)
    if match is None:
        return phones[index]
    # From the right, so that the places of the others hold.
    for group in range(_NEIGHBOURS.groups, 0, -1):
        neighbour = index + group - _CENTRE_GROUP
        if 0 <= neighbour < len(phones) and match[group] == labels.phones[neighbour]:
            context = context[: match.start(group)] + phones[neighbour] + context[match.end(group) :]
    return context
