"""`torchhmm tag --device`, from file to file."""

import threading
from pathlib import Path

import pytest
import torch

from scripts import standin_costs
from tests.support import quirks, toy
from torchhmm.tagging.files import job as file_tagging
from torchhmm.tagging.files.gpu_blocks import DeviceBlocks

TEXT = "".join(" ".join(words) + "\n" for words in toy.words_of(toy.shuffled(200)))


@pytest.fixture
def no_records(monkeypatch):
    """A job on a device may not make a Python object for each word."""
    from_records = file_tagging.TaggingJob._answer_records

    def on_cpu_only(job, *arguments):
        assert job._device.type == "cpu"
        return from_records(job, *arguments)

    monkeypatch.setattr(file_tagging.TaggingJob, "_answer_records", on_cpu_only)


@pytest.mark.parametrize("format", ["conllu", "text", "pretokenized"])
def test_a_real_corpus_comes_out_with_the_cpus_bytes(shell, data, gpu, gpu_backend, no_records, format):
    sentences = (data / "ewt" / "en_ewt-ud-dev.conllu").read_bytes().split(b"\n\n")
    treebank = b"\n\n".join(sentences if gpu_backend == "torch" else sentences[:500]) + b"\n\n"
    text = b"".join(line[9:] for line in treebank.splitlines(keepends=True) if line.startswith(b"# text = "))
    Path("corpus").write_bytes(treebank if format == "conllu" else text)
    assert shell(f"tag corpus --format {format} -o expected") == (0, "", "")
    assert shell(f"tag corpus --format {format} -o tagged --device {gpu} --backend {gpu_backend}") == (0, "", "")
    assert Path("tagged").read_bytes() == Path("expected").read_bytes()


def test_confidences_do_not_rest_on_the_order_of_a_sum(shell, standin):
    command = "tag --pretokenized --confidence --output-format jsonl"
    with quirks.unordered_sums(0):
        assert shell(f"{command} --device standin", TEXT) == shell(command, TEXT)


def test_launches_do_not_grow_with_the_block(shell, standin, triton, no_records):
    def cost(copies):
        Path("corpus").write_text(TEXT * copies)
        command = "tag corpus --pretokenized -m model -o tagged --device standin --backend fused"
        counted = standin_costs.cost(lambda: shell(command), standin_costs.REPLAYS)
        return counted.launches, counted.waits

    shell("tag --pretokenized -m model --device standin --backend fused", "checks the kernel")
    assert cost(1) == cost(50)


def test_the_next_block_is_sent_while_this_one_is_decoded(shell, gpu, block_bytes, monkeypatch):
    block_bytes(len(TEXT) // 2)
    expected = shell("tag --pretokenized -m model", TEXT)
    sent = threading.Semaphore(0)
    send = file_tagging.send_bytes_ahead
    answer = DeviceBlocks.answer

    def answer_once_both_are_sent(blocks, block, *others):
        assert block.line > 1 or (sent.acquire(timeout=30) and sent.acquire(timeout=30))
        return answer(blocks, block, *others)

    monkeypatch.setattr(file_tagging, "send_bytes_ahead", lambda *given: (send(*given), sent.release())[0])
    monkeypatch.setattr(file_tagging, "send_bytes", None)
    monkeypatch.setattr(DeviceBlocks, "answer", answer_once_both_are_sent)
    assert shell(f"tag --pretokenized -m model --device {gpu}", TEXT) == expected


def test_a_block_that_the_device_cannot_hold_is_sent_in_parts(shell, gpu, monkeypatch):
    send = file_tagging.send_bytes

    def send_little(data, device):
        if len(data) > len(TEXT) // 3:
            raise torch.OutOfMemoryError
        return send(data, device)

    monkeypatch.setattr(file_tagging, "send_bytes_ahead", send_little)
    monkeypatch.setattr(file_tagging, "send_bytes", send_little)
    assert shell(f"tag --pretokenized -m model --device {gpu}", TEXT) == shell("tag --pretokenized -m model", TEXT)


@pytest.mark.parametrize("option", ["", "--keep-going"])
def test_a_bad_record_is_met_as_on_the_cpu(shell, gpu, option):
    Path("corpus").write_bytes(b"The dog\nbarks \xff\nA cat\n")
    on_device = shell(f"tag corpus --pretokenized -m model -o tagged --device {gpu} {option}")
    assert on_device == shell(f"tag corpus --pretokenized -m model -o expected {option}")
    assert "corpus:2" in on_device[2]
    assert not option or Path("tagged").read_bytes() == Path("expected").read_bytes()
