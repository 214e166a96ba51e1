import pytest

from tests.tagging.transformer.tiny import save_encoder


@pytest.fixture(scope="session")
def encoder(tmp_path_factory):
    """The folder of a tiny BERT. Tests that change it must work on a copy."""
    return save_encoder(tmp_path_factory.mktemp("encoder"))
