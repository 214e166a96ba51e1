"""Finds the marks that make a word's letters say a pronunciation, by lining the two up."""

import re
import tomllib
import unicodedata
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

from torchhmm.storage.errors import InputError

_FOLDER = Path(__file__).parent
# An affricate, or any other letter; and then its length mark, if it has one.
_PHONE = re.compile(r"(tʃ|d[ʒz]|[^\sː:])([ː:]?)")
_LENGTH_MARKS = "ː:"
# An alignment with more than this many irregularities is a coincidence.
_MAX_COST = 2
_MAX_PHONES = 100


class Phone(NamedTuple):
    sound: str
    is_long: bool


class _Step(NamedTuple):
    """One way to go on from a point in the word and in the pronunciation."""

    letters: int
    phones: int
    cost: int
    mark_on_host: str
    """For the *host*: the latest letter that may still take a vowel."""
    mark_on_letter: str
    host: str
    """What the host is afterwards: "letter", "same" or "none"."""


def phones_of(pronunciation: str) -> list[Phone]:
    """Spaces between phones are optional. Stress, aspiration, nasality and brackets are dropped."""
    pieces = unicodedata.normalize("NFD", pronunciation)
    kept = (piece for piece in pieces if unicodedata.category(piece) in ("Ll", "Lo", "Zs") or piece in _LENGTH_MARKS)
    return [Phone(sound, bool(length)) for sound, length in _PHONE.findall("".join(kept))]


class Sounds:
    """A script's table of how its letters are said."""

    def __init__(self, script_name: str) -> None:
        path = _FOLDER / f"{script_name}.toml"
        if path not in _FOLDER.glob("*.toml"):
            raise InputError(f"pronunciations can be read only for urdu, and not for {script_name}; give marked words")
        table = tomllib.loads(path.read_text("utf-8"))
        self._shadda: str = table["shadda"]
        self._jazm: str = table["jazm"]
        self._carriers = set(table["carriers"])
        self._first_carriers = set(table["first_carriers"])
        self._lengthened = table["lengthened"].split()
        self._breaths = table["breaths"].split()
        self._silence_costs = dict.fromkeys(table["seldom_silent"], 1) | dict.fromkeys(table["silent"], 0)
        self._short_vowels = {sound: mark for mark, sounds in table["short_vowels"].items() for sound in sounds.split()}
        self._consonants = {
            letter: sounds.split() for letters, sounds in table["consonants"].items() for letter in letters
        }
        self._vowel_letters = _by_letter_and_sound(table["vowel_letters"])
        self._final_vowel_letters = self._vowel_letters | _by_letter_and_sound(table["final_vowel_letters"])

    def marked(self, letters: str, phones: list[Phone]) -> str | None:
        """The letters with their marks, or None if they cannot be said so."""
        if not 0 < len(phones) <= _MAX_PHONES:
            return None

        @cache
        def best(letter: int, phone: int, host: int | None) -> tuple[int, tuple[tuple[int, str], ...]] | None:
            """The least cost of the rest, and the marks that it puts on each letter."""
            if letter == len(letters) and phone == len(phones):
                return 0, ()
            outcomes = []
            for step in self._steps(letters, phones, letter, phone, host):
                next_host = {"letter": letter, "same": host, "none": None}[step.host]
                rest = best(letter + step.letters, phone + step.phones, next_host)
                if rest is not None:
                    cost, marks = rest
                    on_host = () if host is None else ((host, step.mark_on_host),)
                    outcomes.append((cost + step.cost, (*on_host, (letter, step.mark_on_letter), *marks)))
            return min(outcomes, key=lambda outcome: outcome[0], default=None)

        outcome = best(0, 0, None)
        if outcome is None or outcome[0] > _MAX_COST:
            return None
        written = [*letters, ""]
        for place, mark in outcome[1]:
            written[place] += mark
        return "".join(written)

    def _steps(self, letters: str, phones: list[Phone], at: int, phone_at: int, host: int | None) -> Iterator[_Step]:
        letter = letters[at : at + 1]
        phone = phones[phone_at] if phone_at < len(phones) else Phone("", is_long=False)
        # Nobody writes jazm on a word's first letter.
        jazm = self._jazm if host and letters[host] in self._consonants else ""
        if phone.sound in self._consonants.get(letter, ()):
            yield _Step(1, 1, 0, jazm, self._shadda if phone.is_long else "", "letter")
            if phones[phone_at + 1 : phone_at + 2] == [phone]:
                yield _Step(1, 2, 0, jazm, self._shadda, "letter")

        is_final = at == len(letters) - 1
        vowels = (self._final_vowel_letters if is_final else self._vowel_letters).get(letter, {})
        is_carrier = letter in self._carriers or (at == 0 and letter in self._first_carriers)
        if phone.sound in vowels and (host is not None or letter in self._carriers or len(letters) == 1):
            yield _Step(1, 1, 0 if phone.is_long or is_final else 1, vowels[phone.sound], "", "none")
        if is_carrier:
            yield _Step(1, 0, 0, jazm, "", "letter")
        may_lack_letter = not phone.is_long or phone.sound in self._lengthened
        if host is not None and phone.sound in self._short_vowels and may_lack_letter:
            yield _Step(0, 1, 1 if phone.is_long else 0, self._short_vowels[phone.sound], "", "none")
        if letter in self._silence_costs:
            yield _Step(1, 0, self._silence_costs[letter], "", "", "same")
        if phone.sound in self._breaths and phone_at == len(phones) - 1 and not letter:
            yield _Step(0, 1, 0, "", "", "same")


def _by_letter_and_sound(table: dict[str, dict[str, str]]) -> dict[str, dict[str, str]]:
    return {
        letter: {sound: mark for sounds, mark in marks.items() for sound in sounds.split()}
        for letter, marks in table.items()
    }
