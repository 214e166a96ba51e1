"""Finds the label files among a corpus's other files."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from torchhmm.speech.recordings.audio import is_sound_file
from torchhmm.speech.recordings.labels import Labels, labels_of, read_transcripts
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import STANDARD_STREAM, PathLike, find_files

Paths = PathLike | Iterable[PathLike]

# In order of preference.
_LABEL_SUFFIXES = (".lab", ".phn", ".textgrid", ".mlf")
_TIMIT_COMPANIONS = (".wrd", ".txt")
_STEM_FOR_STANDARD_INPUT = "speech"
_SAMPLE_BYTES = 4096


class LabelFile(NamedTuple):
    path: str
    labels: Labels


def label_files(paths: Paths) -> list[str]:
    """The files that are named outright, and those of one kind in the folders, which may hold sound and text too.

    If there are none of either, every file that is not sound counts.
    """
    paths = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    files = _without_timit_companions([path for path in dict.fromkeys(find_files(paths)) if not is_sound_file(path)])
    named = {os.fspath(path) for path in paths}
    chosen = named.union(_of_best_kind([path for path in files if path not in named]))
    return [path for path in files if path in chosen] or files


def read_label_files(paths: list[str], encoding: str | None) -> dict[str, LabelFile]:
    """Every utterance among and under `paths`, by its name without folder or ending. No two may share one."""
    utterances: dict[str, LabelFile] = {}
    for path in label_files(paths):
        for transcript in read_transcripts(path, encoding):
            stem = Path(transcript.entry or (_STEM_FOR_STANDARD_INPUT if path == STANDARD_STREAM else path)).stem
            if stem in utterances:
                first = utterances[stem].labels.name
                raise InputError(f"{transcript.name}: {first} has the same name; keep one, or rename it")
            utterances[stem] = LabelFile(path=path, labels=labels_of(transcript))
    if not utterances:
        raise InputError(f"{', '.join(paths)}: there are no label files; check the path")
    return utterances


def _suffix(path: str) -> str:
    return Path(path).suffix.lower()


def _without_timit_companions(files: list[str]) -> list[str]:
    """The words and the sentence that lie beside a .phn file look like labels, and a shell's * names them too."""
    with_phones = {os.path.splitext(path)[0] for path in files if _suffix(path) == ".phn"}
    return [
        path for path in files if _suffix(path) not in _TIMIT_COMPANIONS or os.path.splitext(path)[0] not in with_phones
    ]


def _of_best_kind(files: list[str]) -> list[str]:
    kinds = {suffix: [path for path in files if _suffix(path) == suffix] for suffix in _LABEL_SUFFIXES}
    if kinds[".textgrid"] and all(map(_is_one_line_of_text, kinds[".lab"])):
        # The Montreal Forced Aligner takes each utterance's words from a .lab file.
        del kinds[".lab"]
    best, *others = [paths for paths in kinds.values() if paths] or [[]]
    stems = {Path(path).stem for path in best}
    missed = [path for paths in others for path in paths if Path(path).stem not in stems]
    if missed:
        more = f" and {len(missed) - 1:,} more" if len(missed) > 1 else ""
        cause = f"only the {Path(best[0]).suffix} files are read, and not {missed[0]}{more}"
        warnings.warn(f"{cause}; to read such a file, name it", stacklevel=1)
    return best


def _is_one_line_of_text(path: str) -> bool:
    with open(path, "rb") as stream:
        sample = stream.read(_SAMPLE_BYTES).strip()
    is_timed = sample.split()[:1] in ([b"0"], [b"0.0"])
    return len(sample.splitlines()) <= 1 and not is_timed
