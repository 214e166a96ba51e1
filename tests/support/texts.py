"""Awkward prose and CoNLL-U rows, for the readers that work on bytes."""

import os

from hypothesis import strategies as st

from torchhmm import InputError
from torchhmm.storage.text import Block, TextFile
from torchhmm.tagging.files.job import TaggingJob
from torchhmm.tagging.model import Decoding

PIECES = (
    "The dog Then No. p. J. U.S. v. w/ et al. Mr. etc. 5 ٥ 12 .5 "
    "can't a-b :) ... . ! ? , \" ” ) É é 😀 \u00a0 \u200b \u2028"
).split(" ")
GAPS = ["", " ", " ", " ", "  ", "\t", "\n", "\r\n", "\r", "\n\n", " " + "é" * 40 + " "]
PROSE = st.lists(st.tuples(st.sampled_from(PIECES), st.sampled_from(GAPS)).map("".join), min_size=1, max_size=30)
ROWS = st.tuples(
    st.sampled_from(["1", "2", "2", "3", "10", "01", "1-2", "1.1", "1-", "x", "", "#", " 2"]),
    st.sampled_from(["\tdog", "\ta b", "\t_", "\té", "\t", "\t dog"]),
    st.sampled_from(["\t_" * 8] * 6 + ["\t" * 8, "\t_" * 7, "\t_" * 8 + "\t"]),
    st.sampled_from(["\n", "\n", "\r\n", "\r", "\n\n", "\n \n"]),
).map("".join)


def answer_of(tagger, backend, format, data):
    """What `torchhmm tag` makes of one block, or its error."""
    job = TaggingJob(tagger, Decoding(None, None, backend, False), reading={"format": format})
    try:
        return job.open(TextFile(os.devnull), True).answer(Block("file", data, 1, 0), 0)
    except InputError as error:
        return str(error)
