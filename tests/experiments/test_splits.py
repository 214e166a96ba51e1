import pytest

from torchhmm.experiments.splits import read_splits
from torchhmm.storage.toml_table import Table


@pytest.mark.parametrize("shuffle", ["false", "true"])
def test_shares_are_cut_from_the_end_and_never_overlap(tmp_path, shuffle):
    (tmp_path / "config").write_text(f"train = 'config'\ntest = 0.07\ndev = 0.2\nshuffle = {shuffle}")
    train, dev, test, _ = read_splits(Table.read(str(tmp_path / "config"), None, None), lambda paths: list(range(100)))
    assert (len(train), len(dev), len(test)) == (73, 20, 7)
    assert sorted(train + dev + test) == list(range(100))
    assert (train + dev + test == list(range(100))) == (shuffle == "false")
