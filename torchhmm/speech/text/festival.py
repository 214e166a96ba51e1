"""One Festival process, which turns English sentences into full-context labels."""

import queue
import re
import shutil
import subprocess
import threading
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import IO, Self

from torchhmm.speech.text.cleaning import speakable
from torchhmm.speech.text.spelling import HTS, respelled
from torchhmm.storage.errors import InputError, excerpt, visible

INSTALL = "on Debian or Ubuntu, run `sudo apt-get install festival festvox-us-slt-hts festlex-cmu festlex-poslex`"
PATIENCE_SECONDS = 60.0
"""How long Festival may take to start, or to label one sentence."""
MAX_SENTENCE_PHONES = 400
"""About 35 seconds. Festival's time to write labels grows with the square of their number."""

# The default heap is ten times as large, and takes 300 MB.
_HEAP_CELLS = 1_000_000
_NOT_PRINTABLE_ASCII = re.compile(r"[^ -~]")
_LABEL = re.compile(r" *\d+ +\d+ (\S+/J:\S+)")
_DONE = "torchhmm done"
_TOO_LONG = "torchhmm too long"
_END = "torchhmm end"

# Festival 2.5 gives each syllable the longest onset that it can. The HTS demo's labels, on which voices are trained,
# follow the older rule of `lex.syllabify.phstress`, so each word is divided again.
_SETUP = f"""
(define (torchhmm_stressed_phones syllable)
  (mapcar
    (lambda (phone)
      (if (string-matches phone "[aeiou].*") (intern (format nil "%s%d" phone (cadr syllable))) phone))
    (car syllable)))

(define (torchhmm_divide_again entry)
  (let ((phones (apply append (mapcar torchhmm_stressed_phones (car (cddr entry))))))
    (if phones (list (car entry) (cadr entry) (lex.syllabify.phstress phones)) entry)))

(define (torchhmm_label utt)
  (mapcar
    (lambda (step) (step utt))
    (list Initialize Text Token_POS Token POS Phrasify Word Pauses Intonation PostLex))
  (let ((segments (utt.relation.items utt 'Segment)))
    (if (> (length segments) {MAX_SENTENCE_PHONES})
      (format t "\\n{_TOO_LONG}\\n")
      (begin
        (mapcar (lambda (segment) (format t "\\n%s" (hts_feats_output_string segment))) segments)
        (format t "\\n{_DONE}\\n")))))

(begin
  (voice_cmu_us_slt_arctic_hts)
  (lex.set.post_hooks (list torchhmm_divide_again))
  (torchhmm_label (Utterance Text "Ready.")))
"""
# After an error Festival goes on to the next expression, so this one marks the end of any reply.
_END_REPLY = f'(begin (format t "\\n{_END}\\n") (fflush nil))\n'


def festival_labels(sentences: Iterable[str]) -> list[list[str]]:
    """Each sentence's full contexts, without times, as the HTS demo spells them. One process does them all.

    A sentence with nothing to say gets an empty list.
    """
    labels = []
    with Festival() as festival:
        for sentence in sentences:
            utterances = festival.utterances(speakable(sentence).text)
            labels.append([context for contexts in utterances for context in contexts])
    return labels


class Festival:
    """A context manager, whose process ends with it."""

    def __init__(self) -> None:
        program = shutil.which("festival")
        if program is None:
            raise InputError(f"speaking text needs the Festival program; {INSTALL}")
        self._process = subprocess.Popen(
            [program, "--heap", str(_HEAP_CELLS), "--pipe"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        self._lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        # A thread reads, because a pipe cannot be read with a time limit on every system.
        threading.Thread(target=_pass_on_lines, args=(self._process.stdout, self._lines), daemon=True).start()

    def __enter__(self) -> Self:
        try:
            reply = self._ask(_SETUP, doing="starting")
            if _DONE not in reply or not _contexts_in(reply):
                raise InputError(f"Festival cannot load its slt voice or its lexicons{_complaint_in(reply)}; {INSTALL}")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.wait()
        assert self._process.stdin is not None
        with suppress(OSError):
            self._process.stdin.close()

    def utterances(self, sentence: str) -> Iterator[list[str]]:
        """The contexts of a sentence: usually one list, none if nothing in it is said, and more if it is too long.

        A word on which Festival's rules fail is left out, with a warning.
        """
        sentence = sentence.strip()
        request = f"(torchhmm_label (Utterance Text {scheme_string(sentence)}))\n"
        reply = self._ask(request, doing=f"reading {excerpt(sentence)}")
        if _DONE in reply:
            if contexts := _contexts_in(reply):
                yield respelled(contexts, HTS)
        elif " " in sentence or (_TOO_LONG in reply and len(sentence) > 1):
            for half in _halves(sentence):
                yield from self.utterances(half)
        else:
            warnings.warn(f"left out {excerpt(sentence)}, which Festival cannot read", stacklevel=2)

    def _ask(self, request: str, doing: str) -> list[str]:
        """The lines that Festival prints in reply, with its complaints among them."""
        assert self._process.stdin is not None
        # If Festival has died, its last words are still to be read.
        with suppress(OSError):
            self._process.stdin.write((request + _END_REPLY).encode("ascii"))
            self._process.stdin.flush()
        deadline = time.monotonic() + PATIENCE_SECONDS
        reply: list[str] = []
        with suppress(queue.Empty):
            while (seconds_left := deadline - time.monotonic()) > 0:
                line = self._lines.get(timeout=seconds_left)
                if line is None:
                    raise InputError(f"Festival stopped while {doing}{_complaint_in(reply)}; to mend it {INSTALL}")
                if line == _END:
                    return reply
                reply.append(line)
        raise InputError(
            f"Festival gave no answer in {PATIENCE_SECONDS:g} seconds while {doing}; "
            "check that `festival --pipe` runs, and try again"
        )


def scheme_string(text: str) -> str:
    """A literal that Festival reads as this text and nothing more. All but printable ASCII becomes spaces."""
    escaped = _NOT_PRINTABLE_ASCII.sub(" ", text).replace("\\", "\\\\").replace('"', '\\"')
    return f'"{escaped}"'


def _pass_on_lines(stream: IO[bytes], lines: "queue.SimpleQueue[str | None]") -> None:
    """None follows the last line."""
    with stream:
        for line in stream:
            if text := line.decode("ascii", "replace").rstrip():
                lines.put(text)
    lines.put(None)


def _contexts_in(reply: list[str]) -> list[str]:
    return [match[1] for match in map(_LABEL.fullmatch, reply) if match]


def _complaint_in(reply: list[str]) -> str:
    """The line most likely to give the cause, in brackets; or nothing."""
    complaints = [line for line in reply if not _LABEL.fullmatch(line)]
    errors = [line for line in complaints if "error" in line.lower()]
    return f" ({visible((errors or complaints)[-1].strip()):.100})" if complaints else ""


def _halves(sentence: str) -> tuple[str, str]:
    """Cut between words, if there are several."""
    words = sentence.split(" ")
    if len(words) > 1:
        return " ".join(words[: len(words) // 2]), " ".join(words[len(words) // 2 :])
    return sentence[: len(sentence) // 2], sentence[len(sentence) // 2 :]
