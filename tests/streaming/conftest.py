import pytest

from torchhmm.streaming import driver


@pytest.fixture
def block_bytes(monkeypatch):
    """Sets the size of every job's blocks."""
    pieces = driver._pieces

    def choose(size):
        def resized(job, run):
            job.block_bytes = size
            return pieces(job, run)

        monkeypatch.setattr(driver, "_pieces", resized)

    return choose
