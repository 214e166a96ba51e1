"""How many examples Hypothesis draws for a test that asks for a number of its own."""

from hypothesis import settings

QUICK_EXAMPLES = 8


def examples(count):
    """Settings with that many examples, but with no more than any other test under --quick."""
    if settings().max_examples == QUICK_EXAMPLES:
        count = min(count, QUICK_EXAMPLES)
    return settings(max_examples=count)
