"""Objects as users pickle them, or save them whole with `torch.save`, each with a use that shows it to be whole.

Only public names are used here, so that any release can write the fixtures:
`python tests/support/saved_objects.py tests/fixtures/RELEASE`, with that release installed.
"""

import json
import math
import pickle
import sys
from pathlib import Path

import torch

import torchhmm
from torchhmm import nn, semirings

FIXTURES = Path(__file__).parent.parent / "fixtures"
WORDS = "They book the old flight .".split()
RULES = "S -> A 'b' A [0.5] | A [0.5]\nA -> 'a' [0.6] | A A [0.3] | [0.1]"
TREE = "(S (NP (DT the) (NN dog)) (VP (VBZ barks)))"
LABELS = ["pau", "a", "s", "pau"]
LINE = "کتاب"


def scores(*shape):
    """The same numbers under any release of torch, as its generator's may not be."""
    return torch.arange(math.prod(shape)).mul(1.7).sin().view(shape)


def model(name):
    return torchhmm.load(FIXTURES / f"{name}.safetensors")


def use_crf(crf):
    tags = torch.tensor([[1, 2, 0, 1], [0, 0, 1, 2]])
    return crf(scores(2, 4, 3), tags), crf.decode(scores(2, 4, 3)), crf.marginals(scores(2, 4, 3))


def use_hmm(observations):
    def use(hmm):
        before = hmm(observations), hmm.decode(observations), hmm.filter(observations)
        return before, hmm.fit(observations, iterations=2), hmm.sample(1, 3).states.shape

    return use


def started_stream():
    stream = torchhmm.MLPGStream(delay=3)
    stream.push(scores(1, 5, 6), scores(1, 5, 6).exp())
    return stream


def used_grammar():
    """With its cached tables."""
    grammar = torchhmm.Grammar.from_string(RULES)
    use_grammar(grammar)
    return grammar


def use_grammar(grammar):
    return str(grammar), grammar.sample(3, seed=0), torchhmm.Parser(grammar).log_prob([["a", "b"]])


def use_normal_form(grammar):
    (parse,) = torchhmm.Parser(grammar).parse([["a", "b", "a"]])
    return str(grammar), grammar.restore(parse.tree)


def use_semiring(semiring):
    return torchhmm.semiring_sum(semiring, scores(2, 4, 3), scores(3, 3))


def progress_of(fit, callback):
    reports = []
    fit(**{callback: reports.append})
    return reports[0]


def results():
    """What the public functions return. Users keep these too."""
    chain = scores(1, 3, 2), scores(2, 2)
    hmm = nn.HMM(2, nn.Categorical(2, 3))
    symbols = torch.tensor([[0, 2, 1]])
    tagger = model("tagger-v1")
    chunker = model("tagger-v2-hmm-chunks")
    parser = model("parser-v1-markov")
    diacritizer = model("diacritizer-v1-paper")
    tagged = [[("dogs", "NOUN"), ("bark", "VERB")]]
    tokens = [[("the", "DET") if chunker.inputs else "the"]]
    return [
        torchhmm.viterbi(*chain),
        torchhmm.forward_backward(*chain),
        torchhmm.sample(*chain),
        torchhmm.Banded(scores(2, 2)),
        torchhmm.second_order_forward_backward(scores(1, 3, 2), scores(3, 3, 3)),
        hmm.filter(symbols),
        hmm.sample(1, 2),
        hmm.statistics(symbols),
        nn.PCFG(2, 2, 3).decode(symbols),
        torchhmm.tokenize("Dogs bark."),
        tagger.tag_text("Dogs bark."),
        tagger.evaluate([[("dogs", "VERB")]]),
        chunker.chunk(tokens),
        chunker.evaluate([[("the", *["DET"] * chunker.inputs, "B-NP")]]),
        progress_of(lambda **report: torchhmm.Tagger.fit(tagged, kind="crf", epochs=1, **report), "on_epoch"),
        parser.parse([["the", "dog", "barks"]]),
        parser.evaluate([TREE]),
        progress_of(lambda **report: torchhmm.Parser.fit([TREE], **report), "on_iteration"),
        torchhmm.Parser(used_grammar()).reestimate([["a", "b"]], iterations=1)[1:],
        diacritizer.explain([LINE]),
        diacritizer.evaluate(["کِتاب"]),
        model("voice-v1").generate(["a"], seconds=0.05),
        torchhmm.InputError("a mistake"),
    ]


def public_callables():
    """Pickled by name, as in a `functools.partial`, or in a layer that keeps one as an attribute."""
    everything = [getattr(module, name) for module in (torchhmm, nn, semirings) for name in module.__all__]
    return [value for value in everything if callable(value)]


SYMBOLS = torch.tensor([[0, 2, 1, 1, 3]])
FRAMES = scores(2, 20, 2)
LAYERS = {
    "crf": (lambda: nn.CRF(3), use_crf),
    "constrained crf": (lambda: nn.CRF.from_labels(["O", "B-X", "I-X"]), use_crf),
    "categorical hmm": (lambda: nn.HMM(2, nn.Categorical(2, 4), end=True), use_hmm(SYMBOLS)),
    "banded hmm": (
        lambda: nn.HMM(3, nn.Categorical(3, 4), transitions=torchhmm.Banded(scores(3, 2))),
        use_hmm(SYMBOLS),
    ),
    "gaussian hmm": (lambda: nn.HMM(2, nn.Gaussian(2, 2, covariance="full", means=scores(2, 2))), use_hmm(FRAMES)),
    "mixture hmm": (lambda: nn.HMM(2, nn.GaussianMixture(2, 2, 2, means=scores(2, 2, 2))), use_hmm(FRAMES)),
    "mlpg": (lambda: nn.MLPG(scores(6).exp()), lambda layer: layer(scores(1, 5, 6))),
    "pcfg": (lambda: nn.PCFG(2, 2, 4), lambda layer: (layer(SYMBOLS), layer.decode(SYMBOLS))),
}
"""For each name: how to make it, and how to use it."""
OBJECTS = {
    "tagger": (lambda: model("tagger-v1"), lambda tagger: tagger.tag([WORDS])),
    "bilstm": (lambda: model("tagger-v2-bilstm-crf"), lambda tagger: tagger.tag([[("the", "DET"), ("dog", "NOUN")]])),
    "parser": (lambda: model("parser-v1-latent"), lambda parser: parser.parse([["the", "dog", "barks"]])),
    "diacritizer": (lambda: model("diacritizer-v1-paper"), lambda diacritizer: diacritizer.restore([LINE])),
    "voice": (lambda: model("voice-v1"), lambda voice: voice.generate(LABELS).durations),
    "grammar": (used_grammar, use_grammar),
    "normal form": (lambda: used_grammar().to_cnf(), use_normal_form),
    "tree": (lambda: torchhmm.Tree.from_string(TREE), lambda tree: tree.draw()),
    "stream": (started_stream, lambda stream: (stream.push(scores(1, 2, 6), scores(1, 2, 6).exp()), stream.flush())),
    "semirings": (lambda: [semirings.KBest(2), semirings.Entropy()], lambda each: list(map(use_semiring, each))),
    "results": (results, lambda each: each),
    "callables": (public_callables, lambda each: [value.__name__ for value in each]),
}


def flattened(value):
    """An answer as a flat list of numbers and strings, with the names of its fields."""
    if isinstance(value, torch.Tensor):
        return value.detach().flatten().tolist()
    if hasattr(value, "_asdict"):
        return flattened(value._asdict())
    if hasattr(value, "to_dict"):
        return flattened(value.to_dict())
    if isinstance(value, dict):
        return flattened(list(value.items()))
    if isinstance(value, list | tuple):
        return [leaf for item in value for leaf in flattened(item)]
    return [value if isinstance(value, int | float) else str(value)]


def write(folder):
    folder.mkdir(exist_ok=True)
    layers = {name: make() for name, (make, _) in LAYERS.items()}
    objects = {name: make() for name, (make, _) in OBJECTS.items()}
    torch.save(layers, folder / "layers.pt")
    torch.save({name: layer.state_dict() for name, layer in layers.items()}, folder / "state-dicts.pt")
    torch.save(nn.Gaussian(2, 2, means=scores(2, 2)), folder / "gaussian.pt")
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects))
    made = layers | objects
    answers = {name: flattened(use(made[name])) for name, (_, use) in (LAYERS | OBJECTS).items()}
    (folder / "answers.json").write_text(json.dumps(answers) + "\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
