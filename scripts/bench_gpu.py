"""What a GPU would cost its host: launches, waits and host time, counted on the stand-in device.

Nothing here is a measurement of a GPU. For that, run `torchhmm doctor` or the other scripts with --device.
"""

import gc
import os
import sys
import tempfile
import time
from functools import partial
from importlib import import_module
from pathlib import Path
from statistics import median

# Triton reads this as it is imported.
os.environ["TRITON_INTERPRET"] = "1"

import corpora
import standin_costs
import torch
from bench_streaming import WRITERS
from timing import IS_QUICK, print_heading, print_row, run_parts

import torchhmm
from torchhmm import cli
from torchhmm.nn.distributed import Ranks
from torchhmm.streaming.driver import Run, drive
from torchhmm.streaming.work import Settings
from torchhmm.tagging.files.job import TaggingJob
from torchhmm.tagging.model import Decoding

DEVICE = "standin"
BACKENDS = {"torch path": "torch", "kernels": "fused"}
ROUNDS = 1 if IS_QUICK else 3

# The estimate's assumptions about an A100: seconds for a launch and for a wait, and bytes a second.
LAUNCH_SECONDS, WAIT_SECONDS = 5e-6, 20e-6
MEMORY_RATE, PCIE_RATE = 0.5 * 1555e9, 20e9
# For the lattice's kernel, whose traffic the stand-in cannot see.
KERNEL_WORDS_PER_SECOND = 200e6


def cpu_seconds(work):
    started = time.process_time()
    work()
    return time.process_time() - started


def a100_seconds(cost, kernel_words):
    """An estimate, in which nothing overlaps."""
    device = cost.launches * LAUNCH_SECONDS + cost.bytes_touched / MEMORY_RATE + kernel_words / KERNEL_WORDS_PER_SECOND
    return cost.host_seconds + device + cost.waits * WAIT_SECONDS + cost.bytes_moved / PCIE_RATE


def compare_with_cpu(name, words, work_for, answer):
    """`work_for(tagger, backend)` gives the work, and `answer()` what the last work gave."""
    on_cpu = work_for(torchhmm.load("en-upos"), "auto")
    on_cpu()
    expected = answer()
    tagger = torchhmm.load("en-upos").to(DEVICE)
    tagger.tag([["check"]], backend="fused")
    for label, backend in BACKENDS.items():
        on_device = partial(standin_costs.cost, work_for(tagger, backend), standin_costs.REPLAYS)
        if backend == "torch":
            on_device()  # meets the words
        rounds = [(cpu_seconds(on_cpu), on_device()) for _ in range(ROUNDS)]
        assert answer() == expected, f"{name}: the {label} differs from the CPU"
        share = median(cost.host_seconds / seconds for seconds, cost in rounds)
        whole = median(seconds for seconds, _ in rounds)
        cost = sorted((cost for _, cost in rounds), key=lambda cost: cost.host_seconds)[ROUNDS // 2]
        counts = (
            f"{cost.launches:,}",
            cost.waits,
            f"{cost.bytes_touched / 1e9:.1f} GB",
            f"{cost.bytes_moved / 1e6:.0f} MB",
        )
        estimate = a100_seconds(cost, words if backend == "fused" else 0)
        print_row(
            name, label, f"{whole:.2f} s", f"{cost.host_seconds:.2f} s", f"{share:.3f}", *counts, f"{estimate:.2f} s"
        )


def print_tagging_heading():
    counts = ("launches", "waits", "touched", "moved")
    print_heading("work", "backend", "one CPU core", "host", "host share", *counts, "A100, estimated")


def files(data: Path, _: str) -> None:
    print_tagging_heading()
    sentences = corpora.real_text(data)
    with tempfile.TemporaryDirectory() as folder:
        text, output = Path(folder) / "text", Path(folder) / "tagged"

        def work_for(format, tagger, backend):
            job = TaggingJob(tagger, Decoding(None, None, backend, False), reading={"format": format})
            return lambda: drive(job, Run([str(text)], str(output)), Settings("tag", {}, []), Ranks())

        for format, millions in (("pretokenized", 10), ("text", 4), ("conllu", 2)):
            text.write_text("".join(map(WRITERS[format], sentences)) * millions, "utf-8")
            compare_with_cpu(
                f"`{format}`, {millions} M words", millions * 1e6, partial(work_for, format), output.read_bytes
            )


def lists(data: Path, _: str) -> None:
    print_tagging_heading()
    sentences = corpora.real_text(data) + corpora.real_text(data)
    answers = []

    def work_for(tagger, backend):
        return lambda: answers.append(tagger.tag(sentences, backend=backend))

    def last_answer():
        answer = answers[-1]
        answers.clear()
        return answer

    compare_with_cpu("lists, 2 M words", 2e6, work_for, last_answer)


def crf_works(data, backend):
    lengths = torch.tensor([len(sentence) for sentence in corpora.penn(data)[0][:32]])
    mask = (torch.arange(int(lengths.max())) < lengths[:, None]).to(DEVICE)
    emissions = torch.randn(*mask.shape, 17).to(DEVICE).requires_grad_()
    tags = torch.randint(17, mask.shape).to(DEVICE)
    crf = torchhmm.nn.CRF(17, backend=backend).to(DEVICE)
    for label, prepare in (
        ("", lambda call: call),
        (", compiled", partial(torch.compile, backend="aot_eager", fullgraph=True)),
    ):
        loss, decode = prepare(crf), prepare(crf.decode)
        yield (
            f"CRF loss and backward, 32 sentences{label}",
            lambda loss=loss: loss(emissions, tags, mask).backward(),
            None,
        )
        yield f"CRF decoding, 32 sentences{label}", partial(decode, emissions, mask), None


def long_works(backend):
    for states in (4, 45):
        source = torchhmm.nn.HMM(states, torchhmm.nn.Gaussian(states, 3, means=2 * torch.randn(states, 3)))
        frames = source.sample(1, 30_000).observations.to(DEVICE)
        hmm = torchhmm.nn.HMM(states, torchhmm.nn.Gaussian(states, 3), backend=backend, seed=1).to(DEVICE)
        yield (
            f"one EM iteration, 30,000 frames, {states} states",
            partial(hmm.fit, frames, iterations=1),
            standin_costs.REPLAYS,
        )
    means, variances = torch.randn(32, 600, 75).to(DEVICE), torch.rand(32, 600, 75).add(0.1).to(DEVICE)
    yield "MLPG, 32 × 600 × 25", partial(torchhmm.mlpg, means, variances, backend=backend), standin_costs.REPLAYS


def counts(data: Path, _: str) -> None:
    from torchhmm.doctor.kernels import check_kernels

    assert not any(finding.fault for finding in check_kernels(torch.device(DEVICE, 0)))
    print_heading("launches, waits", *BACKENDS)
    cells = {}
    for backend in BACKENDS.values():
        torch.manual_seed(0)
        for name, work, replays in (*crf_works(data, backend), *long_works(backend)):
            standin_costs.cost(work, replays)  # compiles, and places the means
            cost = standin_costs.cost(work, replays)
            cells.setdefault(name, []).append(f"{cost.launches:,}, {cost.waits}")
    for name, row in cells.items():
        print_row(name, *row)


def parsing(data: Path, _: str) -> None:
    """`en-gum` on 256 sentences of GUM dev that have 10 to 40 words, against the default backend on one core."""
    trees = torchhmm.read_trees(sorted((data / "gum").glob("*dev*")))
    sentences = [words for tree in trees if 10 <= len(words := tree.words()) <= 40][: 32 if IS_QUICK else 256]
    on_cpu = torchhmm.load("en-gum")
    on_device = torchhmm.load("en-gum").to(DEVICE)
    methods = {"`parse`": torchhmm.Parser.parse, "`kbest(k=10)`": partial(torchhmm.Parser.kbest, k=10)}
    headings = ("launches", "waits", "touched, MB", "of it float64", "host, ms", "over the CPU's time", "same trees")
    print_heading("for each sentence", *headings)
    for name, method in methods.items():
        method(on_cpu, sentences[:2])
        rounds = []
        for _ in range(ROUNDS):
            answers = []
            gc.collect()
            seconds = cpu_seconds(lambda: answers.append(method(on_cpu, sentences)))  # noqa: B023
            gc.collect()
            rounds.append((standin_costs.cost(lambda: answers.append(method(on_device, sentences))), seconds))  # noqa: B023
        cost, _ = rounds[-1]
        count = len(sentences)
        same = sum(_trees_of(ours) == _trees_of(theirs) for ours, theirs in zip(*answers, strict=True))
        print_row(
            name,
            f"{cost.launches / count:.1f}",
            f"{cost.waits / count:.2f}",
            f"{cost.bytes_touched / count / 1e6:.0f}",
            f"{cost.bytes_float64 / count / 1e6:.1f}",
            f"{1000 * median(cost.host_seconds for cost, _ in rounds) / count:.1f}",
            f"{median(cost.host_seconds / seconds for cost, seconds in rounds):.2f}",
            f"{same} of {count}",
        )


def _trees_of(answer):
    return [parse.tree for parse in answer] if isinstance(answer, list) else answer.tree


def corpus(data: Path, _: str) -> None:
    """The command itself, with every kernel really interpreted."""
    print_heading("`torchhmm tag`, against the CPU's bytes", "torch path", "kernels")
    with tempfile.TemporaryDirectory() as folder:

        def tagged(path, model, *options):
            assert cli.run(["tag", str(path), "-m", model, "-o", f"{folder}/tagged", *options]) == 0
            return Path(folder, "tagged").read_bytes()

        for split, model in (("train", "en-upos"), ("dev", "en-xpos")):
            path = corpora.ewt_path(data, split)
            expected = tagged(path, model)
            outputs = (tagged(path, model, "--device", DEVICE, "--backend", backend) for backend in BACKENDS.values())
            print_row(f"EWT {split}, `{model}`", *("same" if output == expected else "DIFFERENT" for output in outputs))


if __name__ == "__main__":
    if not {"-h", "--help"} & set(sys.argv):
        if not os.environ.get("TORCHHMM_STANDIN"):
            print("skipped: set TORCHHMM_STANDIN to the folder of the stand-in device")
            sys.exit()
        sys.path.append(os.environ["TORCHHMM_STANDIN"])
        import_module(DEVICE)
    # The operators' other threads would count as the host.
    torch.set_num_threads(1)
    run_parts(__doc__, counts, files, lists, parsing, corpus, quick=[lists])
