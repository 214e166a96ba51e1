"""UTF-8 text in a tensor of bytes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.ops.segments import expand
from torchhmm.ops.transfer import send, send_bytes

TAB, LF, CR, BLANK = b"\t\n\r "


class Spans(NamedTuple):
    """Span i is `data[starts[i]:ends[i]]`."""

    data: Tensor
    """[bytes] uint8"""
    starts: Tensor
    """[n] int64"""
    ends: Tensor
    """[n] int64"""

    @classmethod
    def of(cls, strings: Sequence[str], device: torch.device) -> "Spans":
        encoded = [string.encode("utf-8", "backslashreplace") for string in strings]
        offsets = send(torch.from_numpy(np.cumsum([0, *map(len, encoded)], dtype=np.int64)), device)
        return cls(data=send_bytes(b"".join(encoded), device), starts=offsets[:-1], ends=offsets[1:])

    @property
    def sizes(self) -> Tensor:
        return self.ends - self.starts

    def pick(self, indices: Tensor) -> "Spans":
        """The spans with these indices, in that order."""
        starts = self.starts.index_select(0, indices)
        ends = self.ends.index_select(0, indices)
        return Spans(data=self.data, starts=starts, ends=ends)

    def joined(self) -> Tensor:
        """The spans' bytes, one after another."""
        sizes = self.sizes
        total = int(sizes.sum())
        # An index for every byte is the largest thing that tagging makes, so it is narrow where it can be.
        index_type = torch.int32 if max(total, len(self.data)) < 1 << 31 else torch.int64
        places = expand(sizes.to(index_type), self.starts.to(index_type), total)[1]
        return self.data.index_select(0, places)


def by_turns(first: Spans, second: Spans) -> Spans:
    """A span of the first, then one of the second, and so on. Both must have as many."""
    shift = len(first.data)
    return Spans(
        data=torch.cat([first.data, second.data]),
        starts=torch.stack([first.starts, second.starts + shift], 1).flatten(),
        ends=torch.stack([first.ends, second.ends + shift], 1).flatten(),
    )


def places_of(flags: Tensor) -> Tensor:
    """The indices at which the flags are true."""
    return flags.nonzero().squeeze(1)


def first_bytes(data: Tensor, starts: Tensor, width: int) -> Tensor:
    """[n, width]: the bytes from each start, with zeros past the end of the data."""
    return pad(data, (0, width)).unfold(0, width, 1)[starts]


def lines_of(data: Tensor) -> Spans:
    """The lines, without their LF, CRLF or CR. The last need not have one."""
    is_lf = data == LF
    is_cr = data == CR
    begins_crlf = is_cr & pad(is_lf[1:], (0, 1))
    ends_line = is_lf | (is_cr & ~begins_crlf)
    ends_line[-1:].fill_(True)
    last_bytes = places_of(ends_line)
    has_break = (is_lf | is_cr)[last_bytes]
    has_crlf = pad(begins_crlf, (1, 0))[last_bytes]
    ends = last_bytes.where(has_break, last_bytes + 1)
    ends = (last_bytes - 1).where(has_crlf, ends)
    return Spans(data=data, starts=pad(last_bytes[:-1] + 1, (1, 0)), ends=ends)


def is_plain_utf8(data: Tensor) -> Tensor:
    """A boolean scalar: whether the bytes are well-formed UTF-8 (RFC 3629), with no NUL."""
    padded = pad(data, (3, 1), value=BLANK)
    byte = padded[3:]
    previous = padded[2:-1]
    # A character of two, three or four bytes begins with a byte from 0xC0, 0xE0 or 0xF0, and goes on with 10xxxxxx.
    must_continue = (previous >= 0xC0) | (padded[1:-2] >= 0xE0) | (padded[:-3] >= 0xF0)
    continues = (byte & 0xC0) == 0x80
    is_wrong = must_continue != continues
    is_wrong |= (byte == 0) | (byte == 0xC0) | (byte == 0xC1) | (byte > 0xF4)
    # Overlong forms, surrogates, and numbers past U+10FFFF.
    is_wrong |= ((previous == 0xE0) & (byte < 0xA0)) | ((previous == 0xF0) & (byte < 0x90))
    is_wrong |= ((previous == 0xED) & (byte > 0x9F)) | ((previous == 0xF4) & (byte > 0x8F))
    return ~is_wrong.any()
