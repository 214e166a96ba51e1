"""Praat TextGrid files, which phoneticians' tools and forced aligners read and write."""

from __future__ import annotations

from collections.abc import Sequence


def textgrid_text(phones: Sequence[str], ends: Sequence[float]) -> str:
    """A TextGrid in Praat's long form, with one tier named ``phones``.

    Args:
        phones: The text of each interval.
        ends: When each interval ends, in seconds. The first starts at 0.

    Returns:
        The text of the file, to be saved as UTF-8.

    >>> print(textgrid_text(["h", "ay"], [0.1, 0.35]).splitlines()[-1].strip())
    text = "ay"
    """
    if not phones or len(phones) != len(ends):
        raise ValueError(
            "a TextGrid needs at least one phone, and one end time for each; "
            f"got {len(phones)} phones and {len(ends)} times"
        )
    times = [f"{float(time):.15g}" for time in (0, *ends)]
    lines = [
        'File type = "ooTextFile"',
        'Object class = "TextGrid"',
        "",
        "xmin = 0",
        f"xmax = {times[-1]}",
        "tiers? <exists>",
        "size = 1",
        "item []:",
        "    item [1]:",
        '        class = "IntervalTier"',
        '        name = "phones"',
        "        xmin = 0",
        f"        xmax = {times[-1]}",
        f"        intervals: size = {len(phones)}",
    ]
    for number, phone in enumerate(phones, 1):
        escaped = phone.replace('"', '""')
        lines += [
            f"        intervals [{number}]:",
            f"            xmin = {times[number - 1]}",
            f"            xmax = {times[number]}",
            f'            text = "{escaped}"',
        ]
    return "\n".join(lines) + "\n"
