import os

import pytest

from torchhmm import InputError
from torchhmm.storage.writing import check_destination, safe_write


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def interrupted():
        with safe_write(tmp_path / "out") as stream:
            stream.write(b"new")
            raise KeyboardInterrupt

    (tmp_path / "out").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"out": "old"}


@pytest.mark.skipif(os.name != "posix", reason="needs links and file modes")
def test_links_and_permissions_survive(tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to("real")
    with safe_write(tmp_path / "link") as stream:
        stream.write(b"new")
    assert (tmp_path / "link").is_symlink()
    assert ((tmp_path / "real").read_text(), (tmp_path / "real").stat().st_mode & 0o777) == ("new", 0o600)


@pytest.mark.parametrize(
    ("name", "message"), [("in", "overwrite its own input"), (".", "is a folder"), ("no/out", "does not exist")]
)
def test_bad_destinations(tmp_path, name, message):
    (tmp_path / "in").touch()
    with pytest.raises(InputError, match=message):
        check_destination(tmp_path / name, [tmp_path / "in"])
