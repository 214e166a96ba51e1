"""Every application, trained and run on a GPU and compared with the CPU; then again with what real GPUs lack."""

import json
import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchhmm
from tests.support import grammars, marked, toy, voices
from tests.support.devices import moved
from tests.support.quirks import like_mps, unordered_sums, with_tf32
from torchhmm import Diacritizer, Grammar, Parser, Tagger, Tree, Voice, nn, semirings
from torchhmm.diacritics import restoring
from torchhmm.ops.forest import Forest, Leaves, forest_posteriors

CORPUS = toy.shuffled(20)
HELD_OUT = toy.shuffled(4, seed=1)
TEXT = [*toy.words_of(HELD_OUT), [], ["Zebras", "gallop"]]
TREEBANK_TEXT = [["Boris", "sees", "the", "wolf", "."]]
PHONES = ["pau", "i", "s", "a", "pau"]
BATCH = 3
STEPS = 7
STATES = 4
LENGTHS = torch.tensor([7, 2, 5])


@pytest.fixture(params=["gpu", "mps"])
def device(request, gpu):
    """The GPU as it is, and then without what MPS lacks."""
    if request.param == "mps":
        request.getfixturevalue("standin")
    with like_mps() if request.param == "mps" else nullcontext():
        yield gpu


def assert_agree(actual, expected, tolerance=1e-4):
    """Through any nest of results. Floats may be rounded differently; all else is equal."""
    if isinstance(expected, torch.Tensor):
        assert_close(actual.cpu(), expected, rtol=tolerance, atol=tolerance, check_dtype=False)
    elif isinstance(expected, float):
        assert actual == pytest.approx(expected, rel=tolerance, abs=tolerance)
    elif isinstance(expected, dict):
        assert actual.keys() == expected.keys()
        assert_agree([actual[key] for key in expected], list(expected.values()), tolerance)
    elif isinstance(expected, list | tuple):
        for actual_part, expected_part in zip(actual, expected, strict=True):
            assert_agree(actual_part, expected_part, tolerance)
    else:
        assert actual == expected


@cache
def on_the_cpu(use, *arguments):
    return use("cpu", *arguments)


def compare(use, device, *arguments, tolerance=1e-4):
    """`use` takes a device and the arguments, and returns what it computed there."""
    assert_agree(use(device, *arguments), on_the_cpu(use, *arguments), tolerance)


def drawn(device, *shapes):
    """The same normal tensors on any device, which ask for gradients."""
    generator = torch.Generator().manual_seed(0)
    return [torch.randn(shape, generator=generator).to(device).requires_grad_() for shape in shapes]


def with_gradients(result, inputs):
    return result.detach(), torch.autograd.grad(result.sum(), list(inputs))


# Functions and layers


def use_chains(device, options=()):
    emissions, transitions = inputs = drawn(device, (BATCH, STEPS, STATES), (STATES, STATES))
    chain = {"emissions": emissions, "transitions": transitions, "lengths": LENGTHS, **dict(options)}
    return (
        torchhmm.viterbi(**chain),
        torchhmm.forward_backward(**chain),
        with_gradients(torchhmm.log_partition(**chain), inputs),
    )


def use_other_chains(device):
    emissions, pairs, triples = drawn(device, (BATCH, STEPS, STATES), (STATES,) * 2, (STATES + 1,) * 3)
    return (
        torchhmm.kbest(emissions, pairs, LENGTHS, k=3),
        torchhmm.posterior_decode(emissions, pairs, LENGTHS),
        torchhmm.forward_backward(emissions, torchhmm.Banded(pairs[:, :2]), LENGTHS),
        with_gradients(torchhmm.entropy(emissions, pairs, LENGTHS), [emissions, pairs]),
        torchhmm.sample(emissions * 1e4, pairs, LENGTHS).paths,
        torchhmm.second_order_viterbi(emissions, triples, LENGTHS),
        torchhmm.second_order_viterbi(emissions, triples, LENGTHS, beam=2),
        torchhmm.second_order_forward_backward(emissions, triples, LENGTHS),
    )


def use_semirings(device):
    chain = drawn(device, (BATCH, STEPS, STATES), (STATES, STATES))
    every = semirings.Max(), semirings.Log(), semirings.Count(), semirings.KBest(3), semirings.Entropy()
    return [torchhmm.semiring_sum(semiring, *chain, LENGTHS) for semiring in every]


def use_crf(device, backend="auto"):
    torch.manual_seed(0)
    emissions, transitions = drawn(device, (BATCH, STEPS, STATES), (STATES, STATES))
    crf = nn.CRF.from_labels(["O", "B-X", "I-X", "B-Y"], backend=backend).to(device)
    crf.transitions.data.copy_(transitions.detach())
    tags = torch.tensor([[1, 2, 0, 3, 0, 1, 2]] * BATCH, device=device)
    return (
        with_gradients(crf(emissions, tags, lengths=LENGTHS), [emissions, *crf.parameters()]),
        crf.decode(emissions, lengths=LENGTHS),
        crf.marginals(emissions, lengths=LENGTHS),
    )


def use_inside(device):
    inputs = drawn(device, (BATCH, STEPS, 2), (3, 5, 5), (3,))
    terminals, rules, root = inputs
    # The last row's scores are so far apart that it is summed in log form, apart from the others.
    spread = torch.tensor([1.0, 1.0, 300.0], device=device).view(BATCH, 1, 1, 1)
    return (
        with_gradients(torchhmm.inside(terminals, rules, root, LENGTHS), inputs),
        with_gradients(torchhmm.inside(terminals, rules * spread, root, LENGTHS)[:2], inputs),
    )


def use_pcfg(device):
    torch.manual_seed(0)
    pcfg = nn.PCFG(3, 2, 50).to(device)
    words = torch.randperm(BATCH * STEPS).view(BATCH, STEPS).to(device)
    return (
        with_gradients(pcfg(words, LENGTHS), pcfg.parameters()),
        pcfg.marginals(words, LENGTHS),
        pcfg.decode(words, LENGTHS),
    )


def use_mlpg(device):
    means, logs = inputs = drawn(device, (BATCH, STEPS, 6), (BATCH, STEPS, 6))
    trajectories = nn.MLPG()(means, logs.exp(), LENGTHS)
    stream = torchhmm.MLPGStream(delay=2)
    streamed = stream.push(means.detach(), logs.detach().exp()), stream.flush()
    return with_gradients(trajectories, inputs), torchhmm.delta_features(trajectories, LENGTHS), streamed


def use_analysis(device):
    samples = voices.sound("a", 0.05, 16000, np.random.default_rng(0))
    return torchhmm.mel_cepstra(torch.from_numpy(samples).float().to(device))


@pytest.mark.parametrize(
    "use", [use_chains, use_other_chains, use_semirings, use_crf, use_inside, use_pcfg, use_mlpg, use_analysis]
)
def test_functions_and_layers(device, use):
    compare(use, device)


def test_the_scan(device):
    compare(use_chains, device, (("scan", True),))


EMISSIONS = {
    "categorical": partial(nn.Categorical, 2, 5),
    "diagonal": partial(nn.Gaussian, 2, 2),
    "full": partial(nn.Gaussian, 2, 2, covariance="full"),
    "mixture": partial(nn.GaussianMixture, 2, 2, 2),
    "full-mixture": partial(nn.GaussianMixture, 2, 2, 2, covariance="full"),
}


def use_hmm(device, kind):
    generator = torch.Generator().manual_seed(0)
    states = torch.randint(2, (8, 10), generator=generator)
    # The clusters are narrow beside the gap between them: float32 would lose their variances.
    observations = 100 * states[..., None] + 0.1 * torch.randn(8, 10, 2, generator=generator)
    if kind == "categorical":
        observations = 2 * states + torch.randint(3, states.shape, generator=generator)
    hmm = nn.HMM(2, EMISSIONS[kind]()).to(device)
    observations = observations.to(device)
    history = hmm.fit(observations, iterations=3, tolerance=0)
    results = history, hmm.decode(observations), hmm.posteriors(observations), hmm.filter(observations)
    likelihoods = hmm(observations)
    likelihoods.sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in hmm.parameters())
    hmm.update(hmm.count(observations, states=results[1].paths))
    return *results, likelihoods, hmm.transitions


@pytest.mark.parametrize("kind", EMISSIONS)
def test_hmms(device, kind):
    compare(use_hmm, device, kind, tolerance=2e-3)


@pytest.mark.parametrize("covariance", ["diag", "full"])
def test_gaussian_samples_have_the_given_means_and_covariances(device, covariance):
    torch.manual_seed(0)
    means = torch.tensor([[5.0, -3.0]])
    matrix = torch.tensor([[2.0, 0.0], [0.0, 1.0]])
    if covariance == "full":
        matrix = matrix + 0.5
    given = matrix[None] if covariance == "full" else matrix.diagonal()[None]
    emissions = nn.Gaussian(1, 2, covariance=covariance, means=means.to(device), covariances=given.to(device))
    frames = nn.HMM(1, emissions).to(device).sample(5000, 1).observations[:, 0]
    assert frames.device == emissions.covariances.device == device
    assert_agree((frames.mean(0), frames.cpu().T.cov()), (means[0], matrix), tolerance=0.1)


def test_mixture_samples_have_the_given_weights(device):
    torch.manual_seed(0)
    weights = torch.tensor([[0.2, 0.8]])
    means = torch.tensor([[[-9.0], [9.0]]])
    hmm = nn.HMM(1, nn.GaussianMixture(1, 1, 2, log_weights=weights.log(), means=means)).to(device)
    assert float((hmm.sample(5000, 1).observations > 0).float().mean()) == pytest.approx(0.8, abs=0.03)


def test_the_last_of_many_states_samples_its_own_symbols(device):
    """In float32, the state's number would round away the chance that is added to it."""
    torch.manual_seed(0)
    count = 1 << 20
    emissions = nn.Categorical(count, 2, log_probs=torch.tensor([0.3, 0.7]).log().expand(count, 2)).to(device)
    symbols = emissions.sample(torch.full((5000,), count - 1, device=device), None)
    assert symbols.device == device
    assert_agree(symbols.cpu().bincount() / 5000, torch.tensor([0.3, 0.7]), tolerance=0.02)


# Applications


def fit_tagger(device, kind, sentences):
    # Each device draws its own random numbers, so dropout is left to the test of the commands.
    options = {} if kind == "hmm" else toy.KINDS[kind] | {"epochs": 1, "dropout": 0.0}
    return Tagger.fit(sentences, kind=kind, device=device, **options).to(device)


def use_tagger(device, kind):
    tagger = fit_tagger(device, kind, CORPUS)
    return tagger.tag(TEXT), tagger.tag_with_confidence(TEXT)


@pytest.mark.parametrize("kind", toy.KINDS)
def test_taggers(device, kind):
    compare(use_tagger, device, kind, tolerance=2e-3)


def use_chunker(device, kind):
    chunker = fit_tagger(device, kind, toy.chunked(CORPUS))
    return chunker.chunk(TEXT, pos_tagger=fit_tagger(device, "hmm", CORPUS))


@pytest.mark.parametrize("kind", ["hmm", "crf"])
def test_chunkers(device, kind):
    compare(use_chunker, device, kind)


def use_hmm_tagger(device, preset):
    tagger = Tagger.fit(CORPUS, preset=preset).to(device)
    results = [tagger.tag_with_confidence(TEXT), tagger.tag(TEXT, beam=2), tagger.tag_text("Zebras book a flight.")]
    if preset != "most-frequent":
        results.append(tagger.adapt(TEXT, iterations=1).tag_with_confidence(TEXT))
    return results


@pytest.mark.parametrize("preset", ["default", "bigram-add-alpha", "most-frequent"])
def test_hmm_taggers_and_their_adaptation(device, preset):
    compare(use_hmm_tagger, device, preset)


def fit_parser(device, kind, backend="auto"):
    if kind == "grammar":
        return Parser(Grammar.from_string(grammars.FISH)).to(device)
    options = {"substates": 2, "grammars": 2, "iterations": 2} if kind == "latent" else {}
    return Parser.fit(grammars.TREEBANK * 3, preset=kind, device=device, backend=backend, **options)


def use_parser(device, kind, backend="torch"):
    parser = fit_parser(device, kind, backend)
    sentences = [grammars.FISH_SENTENCE, ["with"], []] if kind == "grammar" else TREEBANK_TEXT
    methods = parser.parse, partial(parser.kbest, k=2), parser.log_prob, parser.count, parser.recognize
    results = [method(sentences, backend=backend) for method in methods]
    (spans,) = parser.span_posteriors(sentences[:1], backend=backend)
    results.append({span: mass for span, mass in spans.items() if mass > 1e-3})
    if kind == "grammar":
        results.append(parser.reestimate(sentences, iterations=1, backend=backend).log_likelihoods)
    return results


@pytest.mark.parametrize("kind", ["grammar", "plain", "markov", "latent"])
def test_parsers(device, kind):
    compare(use_parser, device, kind, tolerance=1e-3)


@pytest.mark.usefixtures("triton")
@pytest.mark.parametrize("kind", ["grammar", "latent"])
def test_parsers_take_the_torch_path_when_asked_for_kernels(gpu, kind):
    assert_agree(use_parser(gpu, kind, "fused"), on_the_cpu(use_parser, kind), tolerance=1e-3)


@pytest.mark.parametrize("words", [17, 24])
def test_counts_of_parses_are_exact(device, words):
    parser = Parser(Grammar.from_string("S -> S S [0.5] | 'a' [0.5]")).to(device)
    catalan = math.comb(2 * words - 2, words - 1) // words
    assert parser.count([["a"] * words], backend="torch") == [catalan]


def test_a_cycle_that_costs_less_than_float32_can_tell_is_listed_in_order(device):
    grammar = Grammar.from_string("S -> S [0.99999999] | 'a' [0.00000001]")
    (parses,) = Parser(grammar).to(device).kbest([["a"]], k=2)
    assert [parse.tree for parse in parses] == [Tree("S", ["a"]), Tree("S", [Tree("S", ["a"])])]
    assert parses[0].log_prob == pytest.approx(math.log(1e-8), rel=1e-12)


@pytest.fixture(scope="module")
def recordings(tmp_path_factory):
    pytest.importorskip("pyworld", reason="needs the speech extra")
    return voices.record(tmp_path_factory.mktemp("recordings"), 2)


def fit_voice(device, recordings, refine=True):
    return Voice.fit(recordings, recordings, states=30, mixtures=2, refine=refine, device=device)


def use_new_voice(device, recordings):
    # Rounding chooses among questions that divide the training data alike, and only new contexts would show it.
    return fit_voice(device, recordings, refine=False).generate(recordings / "0.lab", case=1)


def test_training_a_voice(device, recordings):
    compare(use_new_voice, device, recordings, tolerance=5e-3)


def score_refined_voice(device, recordings):
    return fit_voice(device, recordings).evaluate(recordings, recordings, case=1).mcd


def test_refining_a_voice(device, recordings):
    """Rounding can turn a split in a forest or a step of Adam, so the voices agree only in quality."""
    compare(score_refined_voice, device, recordings, tolerance=2e-3)


def use_voice(device, recordings, case, given):
    voice = Voice.unpack(on_the_cpu(fit_voice, recordings).pack()).to(device)
    return voice.generate(PHONES, case=case, given=given, iterations=1, beam=2, seconds=0.2)


@pytest.mark.parametrize(("case", "given"), [(1, "states"), (2, "phones"), (3, "states"), (3, "nothing")])
def test_speaking(device, recordings, case, given):
    compare(use_voice, device, recordings, case, given, tolerance=1e-3)


def fit_diacritizer(device, letter_model):
    return Diacritizer.fit(
        marked.sparse_urdu(24),
        lexicon=marked.LEXICON + marked.AMBIGUOUS,
        suffixes=["وں", "یں"],
        tagger=Tagger.fit(marked.TAGGED),
        preset="default" if letter_model == "crf" else "paper",
        hidden_size=4,
        epochs=3,
        device=device,
    )


URDU = ["گھر بن گیا۔", "اس نے درختوں کو دیکھا", "کتب قلمدان"]


def use_diacritizer(device, letter_model):
    return fit_diacritizer(device, letter_model).explain(URDU)


@pytest.mark.parametrize("letter_model", ["crf", "trigram"])
def test_diacritizers(device, letter_model):
    compare(use_diacritizer, device, letter_model)


# Commands

COMMANDS = {
    "hmm": ["tag -m model text.txt", "tag -m model text.txt --pretokenized", "eval model train.txt"],
    "crf": ["train tagger train.txt --kind crf -o new", "tag -m new text.txt"],
    "bilstm": [
        "train tagger train.txt --kind bilstm-crf --epochs 1 --hidden-size 4 --character-size 4 --layers 1 -o new",
    ],
    "grammar": ["parse --grammar fish.txt words.txt -k 2"],
    "parser": ["train parser trees.mrg --substates 2 --grammars 1 --iterations 1 -o new", "parse -m new text.txt"],
    "diacritizer": ["train diacritizer arabic.txt --epochs 1 --hidden-size 4 -o new", "diacritize -m new bare.txt"],
}


@pytest.mark.parametrize("application", COMMANDS)
def test_commands(device, shell, application):
    files = {
        "text.txt": "The dog barks .\n",
        "fish.txt": grammars.FISH,
        "words.txt": " ".join(grammars.FISH_SENTENCE),
        "trees.mrg": "\n".join(grammars.TREEBANK),
        "arabic.txt": "\n".join(marked.ARABIC),
        "bare.txt": marked.strip(marked.ARABIC[0]),
    }
    for name, text in files.items():
        Path(name).write_text(text, "utf-8")

    def outputs(device):
        answers = [shell(f"{command} --device {device}") for command in COMMANDS[application]]
        assert [message for status, _, message in answers if status != 0] == []
        return [output for _, output, _ in answers]

    assert outputs(device) == outputs("cpu")


def test_the_synthesize_command(device, shell, recordings):
    on_the_cpu(fit_voice, recordings).save("voice")

    def speech(device, folder):
        assert (
            shell(f"synthesize {recordings}/0.lab -m voice -o {folder} --output-format npy --case 1 --device {device}")[
                0
            ]
            == 0
        )
        return torch.from_numpy(np.load(f"{folder}/0.npy"))

    assert_agree(speech(device, "there"), speech("cpu", "here"), tolerance=1e-3)


def test_an_experiment(device, shell, monkeypatch):
    for module in ("runner", "measuring"):  # pictures are slow
        monkeypatch.setattr(f"torchhmm.experiments.{module}.can_draw", lambda: False)
    Path("study.toml").write_text('[data]\ntrain = "train.txt"\ntest = "train.txt"\n[models.hmm]\n')

    def accuracy(device, folder):
        status, output, message = shell(f"run study.toml --json -o {folder} --device {device}")
        assert status == 0, message
        return json.loads(output)["models"]["hmm"]["accuracy"]

    assert accuracy(device, "there") == accuracy("cpu", "here")


# TF32 keeps three digits, so these tolerances would show a single rounded product.


@pytest.mark.usefixtures("standin")
class TestTf32:
    def test_chains(self, gpu, gpu_backend):
        with with_tf32():
            results = use_chains(gpu, (("backend", gpu_backend),))
        assert_agree(results, on_the_cpu(use_chains), tolerance=1e-5)

    def test_the_crf(self, gpu, gpu_backend):
        with with_tf32():
            results = use_crf(gpu, gpu_backend)
        assert_agree(results, on_the_cpu(use_crf), tolerance=1e-5)

    @pytest.mark.parametrize("use", [use_other_chains, use_semirings, use_inside, use_pcfg, use_mlpg, use_analysis])
    def test_other_functions(self, gpu, use):
        with with_tf32():
            results = use(gpu)
        assert_agree(results, on_the_cpu(use), tolerance=1e-5)

    @pytest.mark.parametrize("kind", ["categorical", "full-mixture"])
    def test_hmms(self, gpu, kind):
        with with_tf32():
            results = use_hmm(gpu, kind)
        assert_agree(results, on_the_cpu(use_hmm, kind), tolerance=1e-5)

    def test_training_a_voice(self, gpu, recordings):
        def spectra(device):
            # Refining would replace the means that the matrix products gave.
            voice = Voice.fit(recordings, recordings, states=30, refine=False, device=device)
            return voice.generate(recordings / "0.lab").mel_cepstra

        with with_tf32():
            rounded = spectra(gpu)
        assert_agree(rounded, spectra("cpu"), tolerance=1e-4)

    def test_results_keep_their_type(self, gpu):
        with with_tf32():
            assert use_inside(gpu)[0][0].dtype == torch.float32


@pytest.mark.usefixtures("standin")
class TestTheOrderOfSums:
    @pytest.mark.parametrize("kind", ["markov", "latent"])
    def test_parses_do_not_depend_on_it(self, gpu, kind):
        saved = on_the_cpu(fit_parser, kind).pack()

        def parses(seed):
            with unordered_sums(seed):
                return Parser.unpack(saved).to(gpu).kbest(TREEBANK_TEXT, k=2)

        assert parses(0) == parses(1)

    def test_the_posteriors_of_a_forest_do_not_depend_on_it(self, gpu):
        torch.manual_seed(0)
        leaf_count = 4
        edge_count = 200
        lefts, rights = torch.randint(leaf_count, (2, edge_count))
        forest = Forest(
            first_nodes=torch.tensor([0, leaf_count + 3]),
            roots=torch.tensor([leaf_count + 2]),
            levels=torch.tensor([0] * leaf_count + [1, 1, 2]),
            parents=torch.tensor([leaf_count] * 80 + [leaf_count + 1] * 80 + [leaf_count + 2] * 40),
            lefts=torch.cat([lefts[:160], leaf_count + lefts[160:] % 2]),
            rights=rights,
            rules=torch.randint(9, (edge_count,)),
        )
        leaves = Leaves(nodes=torch.arange(leaf_count), scores=torch.randn(leaf_count, 2, 3))
        arguments = forest, torch.rand(9, 2, 2, 2, 3), leaves

        def posteriors(seed):
            with unordered_sums(seed):
                return forest_posteriors(*moved(arguments, gpu))

        assert_agree(posteriors(0), forest_posteriors(*arguments, backend="torch"), tolerance=1e-5)
        assert_agree(posteriors(0), moved(posteriors(1), "cpu"), tolerance=0)

    @pytest.mark.parametrize("letter_model", ["crf", "trigram"])
    def test_the_scores_that_choose_marks_do_not_depend_on_it(self, gpu, letter_model, monkeypatch):
        saved = on_the_cpu(fit_diacritizer, letter_model).pack()
        winners = restoring.winners

        def contests(seed):
            scores_seen = []

            def recording(owners, scores):
                scores_seen.extend(scores.tolist())
                return winners(owners, scores)

            monkeypatch.setattr(restoring, "winners", recording)
            with unordered_sums(seed):
                return Diacritizer.unpack(saved).to(gpu).restore(URDU), scores_seen

        lines, scores = contests(0)
        assert any(score != round(score) for score in scores)
        assert (lines, scores) == contests(1)


def in_a_thread(work):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


@pytest.mark.usefixtures("standin")
class TestTheEmulations:
    @pytest.mark.parametrize(
        "use",
        [
            lambda values: values.take(values.long()),
            lambda values: values.put_(values.long(), values.clone()),
            lambda values: torch.linalg.eigvalsh(values.diag()),
            lambda values: torch.linalg.pinv(values.diag()),
            lambda values: values.double(),
            lambda values: values.to("cpu", torch.float64),
            lambda values: values.sum(dtype=torch.float64),
            lambda values: values.to(torch.complex128),
            lambda values: torch.tensor([1.0], dtype=torch.float64, device=values.device),
            lambda values: in_a_thread(values.double),
        ],
    )
    def test_mps_refuses(self, use):
        use(torch.ones(3, device="standin"))
        with like_mps():
            use(torch.ones(3))
            with pytest.raises((TypeError, NotImplementedError), match="MPS has no"):
                use(torch.ones(3, device="standin"))

    def test_mps_refuses_in_the_backward_pass(self):
        values = torch.ones(3, device="standin", requires_grad=True)
        total = values.take(values.long()).sum()
        with like_mps(), pytest.raises(NotImplementedError, match="put"):
            total.backward()

    def test_only_the_standin_is_mps_and_only_inside(self):
        values = torch.ones(3, device="standin")
        with like_mps():
            assert values.is_mps
            assert not values.cpu().is_mps
        assert not values.is_mps

    @pytest.mark.parametrize("mode", [nullcontext, torch.inference_mode])
    @pytest.mark.parametrize(
        "multiply",
        [
            torch.matmul,
            lambda left, right: left @ right[0],
            lambda left, right: torch.einsum("bij,bjk->bik", left[None], right[None]),
            lambda left, right: torch.nn.functional.linear(left, right, right[0] * 0),
            lambda left, right: torch.zeros_like(left[None]).baddbmm_(left[None], right[None]),
        ],
    )
    def test_tf32_keeps_ten_bits(self, multiply, mode):
        factor = torch.full((2, 2), 1 + 2**-10 + 2**-12, device="standin")
        identity = torch.eye(2, device="standin")
        with with_tf32(), mode():
            assert multiply(factor, identity).max() == 1 + 2**-10
            assert multiply(factor.double(), identity.double()).max() == factor.max()
            torch.set_float32_matmul_precision("highest")
            assert multiply(factor, identity).max() == factor.max()

    def test_tf32_holds_in_the_backward_pass_and_is_put_back(self):
        weights = torch.ones(1, 1, device="standin", requires_grad=True)
        product = weights @ torch.full((1, 1), 1 + 2**-12, device="standin")
        with with_tf32():
            product.backward()
        assert weights.grad == 1
        assert torch.get_float32_matmul_precision() == "highest"

    @pytest.mark.parametrize(
        "add",
        [
            lambda totals, groups, terms: totals.scatter_add_(0, groups, terms),
            lambda totals, groups, terms: totals.scatter_reduce_(0, groups, terms, "sum"),
            lambda totals, groups, terms: totals.index_add_(0, groups, terms),
            lambda totals, groups, terms: totals.index_put_((groups,), terms, accumulate=True),
            lambda totals, groups, terms: torch.bincount(groups, terms),
            lambda totals, groups, terms: torch.autograd.grad(totals.requires_grad_()[groups], totals, terms)[0],
        ],
    )
    def test_the_order_of_a_sum_follows_the_seed(self, add):
        torch.manual_seed(0)
        groups = torch.randint(20, (2000,)).to("standin")
        terms = torch.rand(2000).to("standin")

        def sums(order):
            with order:
                return add(terms.new_zeros(20), groups, terms).cpu()

        assert_close(sums(unordered_sums(0)), sums(nullcontext()))
        assert torch.equal(sums(unordered_sums(0)), sums(unordered_sums(0)))
        assert not torch.equal(sums(unordered_sums(0)), sums(unordered_sums(1)))
