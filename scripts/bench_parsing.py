"""The parser beside NLTK, a plain compiled CKY loop and torch-struct. Needs the `bench` extra."""

import math
import subprocess
import sys
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path
from statistics import median

import corpora
import numba
import numpy as np
import torch
from timing import IS_QUICK, print_heading, print_row, run_parts, timed

import torchhmm

ROUNDS = 1 if IS_QUICK else 3


@numba.njit(nogil=True)
def plain_cky(
    length, positions, symbols, scores, size, first_by_left, binary, binary_scores, unary, unary_scores, start
):
    """The textbook loop: rules are indexed by left child, and empty cells are skipped. It finds only the score."""
    chart = np.full((length, length + 1, size), -np.inf)
    for position, symbol, score in zip(positions, symbols, scores):  # noqa: B905 - Numba has no strict
        chart[position, position + 1, symbol] = score
    for width in range(1, length + 1):
        for first in range(length - width + 1):
            cell = chart[first, first + width]
            for middle in range(first + 1, first + width):
                lefts, rights = chart[first, middle], chart[middle, first + width]
                for left in range(size):
                    if lefts[left] > -np.inf:
                        for rule in range(first_by_left[left], first_by_left[left + 1]):
                            score = lefts[left] + rights[binary[rule, 2]] + binary_scores[rule]
                            if score > cell[binary[rule, 0]]:
                                cell[binary[rule, 0]] = score
            for rule in range(len(unary)):
                cell[unary[rule, 0]] = max(cell[unary[rule, 0]], cell[unary[rule, 1]] + unary_scores[rule])
    return chart[0, length, start]


def plain_loop(parser, sentences):
    """A function that runs the plain loop on the parser's own tables. Looking up the words is done beforehand."""
    model = parser._model
    rules, (binary, unary) = model.compiled.rules, (weights.cpu().numpy() for weights in model.weights(best=True))
    order = rules.binary[:, 1].argsort(kind="stable")
    firsts = rules.binary[order, 1].searchsorted(np.arange(rules.symbols + 1))
    tables = rules.symbols, firsts, rules.binary[order], binary[order], rules.unary, unary, rules.start
    entries = [model.lexicalise([words])[0] for words in sentences]
    entries = [(int(words.lengths[0]), words.positions, words.symbols, words.scores.cpu().numpy()) for words in entries]
    plain_cky(*entries[0], *tables)
    return lambda: [plain_cky(*entry, *tables) for entry in entries]


@cache
def trained(data: Path, device: str, preset: str):
    """Seconds, and the parser."""
    return timed(partial(torchhmm.Parser.fit, corpora.penn_trees(data)[0], preset=preset, device=device))


def on_one_thread(function):
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        return function()
    finally:
        torch.set_num_threads(threads)


def loop(data: Path, device: str) -> None:
    sentences = [words for tree in corpora.penn_trees(data)[1] if len(words := tree.words()) <= 40]
    if IS_QUICK:
        sentences = sentences[::2]
    # The classic Markovised grammar: parent annotation, and two siblings.
    markov = torchhmm.Parser.fit(corpora.penn_trees(data)[0], preset="markov", vertical=2, horizontal=2, device=device)
    latent = trained(data, device, "latent")[1]
    print(f"\n{len(sentences)} sentences; {markov!r}; latent trained in {trained(data, device, 'latent')[0]:.0f} s")
    peer, rounds = plain_loop(markov, sentences), []
    runs = {
        "Markovised": partial(markov.parse, sentences),
        "Markovised, one thread": partial(on_one_thread, partial(markov.parse, sentences)),
        "latent": partial(latent.parse, sentences),
        "latent, one thread": partial(on_one_thread, partial(latent.parse, sentences)),
    }
    for parser in (markov, latent):
        parser.parse(sentences[:3])
    for _ in range(ROUNDS):
        seconds, scores = timed(peer)
        results = [timed(run, device) for run in runs.values()]
        assert [parse.log_prob for parse in results[0][1]] == scores, "the plain loop finds other scores"
        rounds.append([seconds, *(taken for taken, _ in results)])
    print_heading("up to 40 words", "sentences/s", "against the plain loop")
    for index, name in enumerate(["plain loop, one thread", *runs]):
        ratio = median(lap[0] / lap[index] for lap in rounds)
        print_row(name, f"{len(sentences) / median(lap[index] for lap in rounds):.0f}", f"{ratio:.1f}×")
    some = sentences[::8] if IS_QUICK else sentences
    for name, parser in (("Markovised", markov), ("latent", latent)):
        seconds, parses = timed(partial(parser.parse, some, backend="torch"), device)
        assert (
            sum(one.tree == other.tree for one, other in zip(parses, parser.parse(some), strict=True)) >= len(some) - 1
        )
        print_row(
            f"{name}, torch path",
            f"{len(some) / seconds:.1f}",
            f"{timed(plain_loop(markov, some))[0] / seconds:.2f}×",
        )


def nltk_viterbi(data: Path, device: str) -> None:
    import nltk

    train = corpora.penn_trees(data)[0]
    # NLTK has no model of unknown words, so the sentences are from the training trees: one of each length.
    by_length = {len(words): words for tree in train if 5 <= len(words := tree.words()) <= 15}
    sentences = [by_length[length] for length in sorted(by_length)[::2]]
    print_heading("up to 15 words", "rules", "NLTK, s a sentence", "torchhmm, ms", "ratio", "one at a time")
    grammar = torchhmm.Grammar.from_trees(train)
    peer, parser = (
        nltk.ViterbiParser(nltk.PCFG.fromstring(str(grammar)), max_time=None),
        torchhmm.Parser(grammar).to(device),
    )
    parser.parse(sentences)
    theirs = [timed(lambda words=words: next(peer.parse(words))) for words in sentences]
    ours = [timed(partial(parser.parse, sentences), device) for _ in range(5)]
    alone = [median(timed(partial(parser.parse, [words]), device)[0] for _ in range(3)) for words in sentences]
    for (_, tree), parse in zip(theirs, ours[0][1], strict=True):
        assert math.isclose(math.log(tree.prob()), parse.log_prob), "NLTK finds another probability"
    slow, fast = sum(seconds for seconds, _ in theirs), median(seconds for seconds, _ in ours)
    one_at_a_time = median(seconds / taken for (seconds, _), taken in zip(theirs, alone, strict=True))
    times = f"{slow / len(sentences):.1f}", f"{1000 * fast / len(sentences):.2f}"
    print_row("treebank grammar", f"{len(grammar.rules):,}", *times, f"{slow / fast:,.0f}×", f"{one_at_a_time:,.0f}×")


def dense(data: Path, device: str) -> None:
    import torch_struct

    warnings.filterwarnings("ignore", module="torch")
    print_heading("30 + 60 symbols, 20 words", "batch", "torch-struct, ms", "torchhmm, ms", "ratio")
    for name, batch in (
        ("shared rules", 4),
        ("shared rules", 16),
        ("rules for each sentence", 4),
        ("rules for each sentence", 16),
    ):
        torch.manual_seed(0)
        lead = () if name == "shared rules" else (batch,)
        rules = torch.randn(*lead, 30, 90 * 90).log_softmax(-1).unflatten(-1, (90, 90))
        given = [
            scores.to(device).requires_grad_()
            for scores in (torch.randn(batch, 20, 60) - 8, rules, torch.randn(*lead, 30).log_softmax(-1))
        ]

        def run(total, given=given):
            value = total(*given)
            return value, *torch.autograd.grad(value.sum(), given)

        def theirs(terminals, rules, root, batch=batch):
            return torch_struct.SentCFG((terminals, rules.expand(batch, -1, -1, -1), root.expand(batch, -1))).partition

        torch.testing.assert_close(run(torchhmm.inside), run(theirs), atol=1e-3, rtol=1e-3)
        rounds = [[timed(partial(run, total), device)[0] for total in (theirs, torchhmm.inside)] for _ in range(7)]
        times = (f"{1000 * median(laps):.1f}" for laps in zip(*rounds, strict=True))
        print_row(name, batch, *times, f"{median(slow / fast for slow, fast in rounds):.1f}×")


_MEASURE = """
import sys, time, torchhmm
parser, words = torchhmm.load(sys.argv[1]).to(sys.argv[3]), sys.argv[4:]
parser.parse([words[:5]], backend=sys.argv[2])
started = time.perf_counter()
assert parser.parse([words], backend=sys.argv[2])[0].tree.words() == words
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(f"{time.perf_counter() - started:.1f} s, {int(peak.split()[1]) / 1024:,.0f} MB")
"""


def memory(data: Path, device: str) -> None:
    sentences = [tree.words() for part in corpora.penn_trees(data) for tree in part]
    words = min((sentence for sentence in sentences if len(sentence) >= 100), key=len)
    print_heading(f"{len(words)} words: time, the process's peak memory", "default backend", "torch path")
    for preset in ("markov", "latent"):
        with tempfile.TemporaryDirectory() as folder:
            trained(data, device, preset)[1].save(f"{folder}/model")
            commands = (
                [sys.executable, "-c", _MEASURE, f"{folder}/model", backend, device, *words]
                for backend in ("auto", "torch")
            )
            print_row(f"`{preset}`", *(subprocess.check_output(command, text=True).strip() for command in commands))


if __name__ == "__main__":
    run_parts(__doc__, loop, nltk_viterbi, dense, memory, quick=[loop])
