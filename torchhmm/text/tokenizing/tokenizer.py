"""Splits a line of English into tokens, by the conventions of the English Web Treebank."""

import re
import unicodedata
import warnings
from collections.abc import Iterator
from typing import NamedTuple


class Token(NamedTuple):
    """A word or a punctuation mark, and its place in the text: `text[start:end]` is `word`."""

    word: str
    start: int
    end: int


def _either(words: str) -> str:
    """A pattern for any of the words, which tries the longest first."""
    return "(?:" + "|".join(sorted(words.split(), key=len, reverse=True)) + ")"


TITLES = "Mr Mrs Ms Dr Prof Rev St Mt Ft Gen Lt Col Capt Sgt Maj Gov Sen Rep Reps Pres Hon Messrs vs"
_ABBREVIATIONS = (
    f"{TITLES} Jr Sr Inc Corp Co Ltd Bros Dept Univ Ave Blvd Rd etc approx esp ext cf viz eg ie lb lbs oz yrs "
    "Jan Feb Apr Aug Sep Sept Oct Nov Dec Tue Tues Thu Thur Thurs Fri Calif Fla Attn"
)
# These are ordinary words too, so they are abbreviations only before a number.
_BEFORE_NUMBERS = "No Nos Vol Fig Sec Art Ch Mar Jun Jul Mon Wed Sat Sun pp p"
# These keep the hyphen that joins them to a word, as in "e-mail".
_BOUND_PREFIXES = (
    "e x anti arch bi co counter de ex inter intra macro micro mid mis multi neo non over "
    "post pre pro pseudo re semi socio sub tri ultra un vice"
)
# Those of domains and of file names.
_ENDINGS = "com org net edu gov mil info io co uk doc docx xls xlsx ppt pdf txt htm html jpg jpeg gif png zip exe"

# `\w` leaves out combining marks and joiners, without which NFD and most Asian scripts would fall apart.
_MARKS = "".join(mark for mark in map(chr, range(0x300, 0xFE30)) if unicodedata.category(mark)[0] == "M")
_LETTER = rf"[\w{_MARKS}\u00ad\u200c\u200d]"
_EMOJI_TAIL = r"[\ufe0f\u20e3\U0001f3fb-\U0001f3ff\U000e0020-\U000e007f]*"

# The first rule that matches wins.
# Wherever a match can fail after a repeat, the repeat is bounded. That keeps the time linear.
# A rule that looks across a space must be known to `cpu/raw_text.py`, which tokenizes between spaces.
_TOKEN = re.compile(
    rf"""
    # A plain word, which is by far the commonest token.
      [A-Za-z]++(?=\s|$)
    # URLs, e-mail addresses, and the names of domains and files.
    | (?i:https?://|ftp://|www\.|mailto:) [^\s<>"“”]{{0,2000}} [^\s<>"“”.,;:!?'’)\]]
    | \w[\w.+%-]{{0,63}}@[\w-]{{1,63}}(?:\.[\w-]{{1,63}}){{0,8}}
    | \w[\w.\#-]{{0,80}}\.(?i:{_either(_ENDINGS)})\b(?:/[^\s<>"]{{0,2000}}[\w/])?
    # Abbreviations and initials.
    | (?:[A-Za-z]\.){{2,8}}(?!\w) | (?:[A-Z]\.){{1,8}}[A-Z]\b | Ph\.D\.? | [ap]\.m\b
    | {_either(_ABBREVIATIONS)}\.(?!\.) | (?i:mrs?|dr)\.(?!\.) | {_either(_BEFORE_NUMBERS)}\.(?=\ ?\d)
    | (?<!\S)[A-HJ-Z]\.(?=\ [A-Z]) | (?<=\bet\ )al\. | v\.(?=\ )
    # Phone numbers and ZIP codes.
    | (?:1-)?\d{{3}}[-./]\d{{3}}[-.]\d{{4}}\b | \d{{3}}-\d{{4}}\b | \d{{5}}-\d{{4}}\b | x?\d-\d{{4}}\b
    # Fractions and dates.
    | \d{{1,4}}/\d{{1,2}}(?:/\d{{2,4}})?(?!\d) | \d{{1,4}}-(?:\d\d?|[A-Z][a-z]{{2}})-\d{{2,4}}\b
    # Ordinals, decades and clipped words.
    | \d++(?:st|nd|rd|th|ST|ND|RD|TH|s)\b | \d{{1,3}}0['’]s\b | (?<!\S)['’](?:\d\ds?|em|til)\b(?!['’])
    # Numbers and times with marks inside, and a number before its unit.
    | (?:\d++|(?<!\S)(?=\.\d))(?:[.,:]\d++)++ | \d++(?=[A-Za-z]{{1,8}}\b)
    # Smileys.
    | (?<!\S)(?:[:;=][-o']?[()DPp/]+|\(:|<3|\^_\^|-_-)(?!\w) | :-?\)+(?!\S)
    # AT&T, shorthand with a slash, handles and hashtags.
    | [A-Z]{{1,2}}&[A-Z]{{1,2}}\b | (?i:w/o|b/c|n/a|c/o)\b | w/(?=\ ) | (?<!\S)[@\#][A-Za-z]\w*
    # A clitic that stands alone, and the US dollar.
    | ['’`](?i:s|m|d|ll|re|ve)\b(?!['’]) | US\$
    # Any other word, with its bound prefix and its inner apostrophes.
    | (?:(?i:{_either(_BOUND_PREFIXES)})-(?=[^\W\d]))? (?!_){_LETTER}++ (?:['’`](?=[^\W\d]){_LETTER}++)*+
    # Runs of punctuation.
    | [.!?…]+ | -{{2,}} | [*=+~_\#<>$]+ | '' | `` | ’’ | ‘’
    # A flag, or any other character with its emoji modifiers.
    | [\U0001f1e6-\U0001f1ff]{{2}} | [^\s\u200b\ufeff]{_EMOJI_TAIL}(?:\u200d\S{_EMOJI_TAIL})*
    """,
    re.VERBOSE,
)
# Thai, Lao, Myanmar, Khmer, kana and Han, for longer than a name that is quoted in other text.
_UNSPACED_SCRIPT = re.compile(r"[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u4e00-\u9fff]{7}")
_CLITICS = re.compile(r"(?i)(?:n['’`]t|['’`](?:s|m|d|ll|re|ve))$")
_LONGEST_CLITIC = 3
# Plain text marks _italics_ with underscores.
_END_OF_ITALICS = re.compile(r"((?:[^\W_]|['’])++)_++")
# Two words that are written as one, without an apostrophe.
_RUN_TOGETHER_PAIRS = (
    "can|not gon|na wan|na got|ta out|ta lem|me gim|me do|nt does|nt did|nt ca|nt wo|nt is|nt was|nt are|nt "
    "were|nt ai|nt has|nt have|nt could|nt would|nt should|nt i|m i|ve you|re you|ve they|re that|s there|s "
    "what|s he|s she|s"
)
_RUN_TOGETHER = {pair.replace("|", ""): pair.index("|") for pair in _RUN_TOGETHER_PAIRS.split()}
"""Where each such word is cut."""


def warn_if_unspaced(sample: str, name: str) -> None:
    """Warns of Chinese, Japanese, Thai and the like, of which the tokenizer would take whole clauses for words."""
    if not sample.isascii() and (run := _UNSPACED_SCRIPT.search(sample)):
        cause = f"raw text is split as English is, which leaves {run[0]!r} in one word"
        warnings.warn(f"{name}: {cause}; put spaces between the words, and tag them as pretokenized", stacklevel=3)


def split_tokens(line: str, offset: int = 0) -> Iterator[Token]:
    """The tokens of one line, which begins `offset` characters into its text."""
    for match in _TOKEN.finditer(line):
        word = match[0]
        start = match.start() + offset
        if word.isalpha() and word.lower() not in _RUN_TOGETHER:
            end = start + len(word)
            yield Token(word, start, end)
            continue
        previous_cut = 0
        for cut in (*_cuts(word), len(word)):
            yield Token(word=word[previous_cut:cut], start=start + previous_cut, end=start + cut)
            previous_cut = cut


def _cuts(word: str) -> list[int]:
    """Where a contraction comes apart: "shouldn't've" is should + n't + 've."""
    if word == "IM" or word[0].isdigit():  # an instant message, or the 1990's
        return []
    if word.lower() in _RUN_TOGETHER:
        return [_RUN_TOGETHER[word.lower()]]
    if word.endswith("_") and (in_italics := _END_OF_ITALICS.fullmatch(word)):
        return [*_cuts(in_italics[1]), in_italics.end(1)]
    cuts: list[int] = []
    end = len(word)
    while clitic := _CLITICS.search(word, max(end - _LONGEST_CLITIC, 1), end):
        end = clitic.start()
        cuts.append(end)
    return cuts[::-1]
