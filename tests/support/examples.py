"""How many examples Hypothesis draws for a test that asks for a number of its own."""

from hypothesis import settings


def examples(count):
    """Settings with that many examples, but with no more than any other test under --quick."""
    if settings.get_current_profile_name() == "quick":
        count = min(count, settings().max_examples)
    return settings(max_examples=count)
