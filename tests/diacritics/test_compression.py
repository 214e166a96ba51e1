from dataclasses import replace

import numpy as np
import pytest
import torch

import torchhmm
from tests.support import marked
from torchhmm.diacritics.letters.rounding import round_table
from torchhmm.storage.compression import compress, expand
from torchhmm.storage.model_file import ModelFile


def file_of(arrays):
    return ModelFile(kind="", format_version=2, metadata={"name": "x"}, arrays=arrays)


def test_compressed_arrays_come_back_exactly():
    file = file_of({"table": np.eye(90, 70, dtype=np.int8), "counts": np.arange(900), "floats": np.ones(2000)})
    packed = compress(file)
    assert packed.arrays["table"].nbytes < file.arrays["table"].nbytes / 10
    assert expand(packed).metadata == file.metadata
    for name, array in file.arrays.items():
        np.testing.assert_array_equal(expand(packed).arrays[name], array, strict=True)


@pytest.mark.parametrize("shape", [[899], [901], [-900], [10**12], ["900"]])
def test_a_wrong_shape_is_refused(shape):
    packed = compress(file_of({"counts": np.arange(900)}))
    packed.metadata["compressed"]["counts"]["shape"] = shape
    with pytest.raises(ValueError, match="counts has the wrong"):
        expand(packed)


@pytest.mark.parametrize("kept", [slice(1, None), slice(None, -1)])
def test_a_cut_stream_is_refused(kept):
    packed = compress(file_of({"counts": np.arange(900)}))
    with pytest.raises(ValueError, match="counts"):
        expand(replace(packed, arrays={"counts": packed.arrays["counts"][kept]}))


@pytest.mark.parametrize("most_bytes", [20_000, 50_000])
def test_a_table_is_rounded_to_fit(most_bytes):
    table = torch.randn(10_000, 16, generator=torch.Generator().manual_seed(0))
    arrays = round_table("table", table, 0.01, most_bytes)
    step = arrays["table.step"][0]
    assert np.abs(arrays["table"] * step - table.numpy()).max() <= 0.71 * step
    assert 0.7 * most_bytes < compress(file_of(arrays)).arrays["table"].nbytes <= most_bytes


def test_a_compressed_model_answers_as_before_it_was_saved(tmp_path):
    model = marked.arabic_model()
    model.save(tmp_path / "model")
    lines = ["كتب المعلم الدروس", "مدرسة جديدة"]
    assert "features" in model.pack().metadata["compressed"]
    assert torchhmm.load(tmp_path / "model").explain(lines) == model.explain(lines)
