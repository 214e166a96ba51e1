"""The peers' chain routines, each given its input already in the form that it likes best.

A peer is a function from a `Batch` to {task: (run, answer)}. Only `run` is timed; `answer` turns its result into
padded paths, padded marginals, or the loss and the emissions' gradient.
"""

import warnings
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

import torchhmm


class Batch(NamedTuple):
    emissions: Tensor
    transitions: Tensor
    start: Tensor
    lengths: Tensor
    mask: Tensor
    tags: Tensor


def padded(rows, padding):
    return pad_sequence([torch.as_tensor(row) for row in rows], batch_first=True, padding_value=padding)


def loaded(crf, batch):
    state = {"transitions": batch.transitions, "start_transitions": batch.start, "end_transitions": 0 * batch.start}
    crf.load_state_dict(state)
    return crf.to(batch.emissions.device)


def training_step(crf, emissions, loss_of):
    emissions = emissions.clone().requires_grad_()
    leaves = [emissions, *crf.parameters()]

    def run():
        for leaf in leaves:
            leaf.grad = None
        loss = loss_of(emissions)
        loss.backward()
        return loss.detach(), emissions.grad

    return run


def ours(batch, backend):
    emissions, transitions, start, lengths, mask, tags = batch
    crf = loaded(torchhmm.nn.CRF(len(start), backend=backend), batch)
    viterbi, forward_backward = torchhmm.viterbi, torchhmm.forward_backward
    return {
        "viterbi": (
            lambda: viterbi(emissions, transitions, lengths, start=start, backend=backend),
            lambda output: output.paths,
        ),
        "forward-backward": (
            lambda: forward_backward(emissions, transitions, lengths, start=start, backend=backend),
            lambda output: output.marginals,
        ),
        "loss": (training_step(crf, emissions, lambda scores: crf(scores, tags, mask=mask)), lambda output: output),
        "decode": (lambda: crf.decode(emissions, mask=mask), lambda output: output.paths),
    }


def pytorch_crf(batch):
    crf = loaded(import_module("torchcrf").CRF(len(batch.start)), batch)
    emissions, tags, mask = (
        tensor.transpose(0, 1).contiguous() for tensor in (batch.emissions, batch.tags, batch.mask)
    )
    tracked = emissions.clone().requires_grad_()
    decode = (torch.inference_mode()(lambda: crf.decode(emissions, mask)), lambda paths: padded(paths, -1))
    return {
        "viterbi": decode,
        "decode": decode,
        "forward-backward": (
            lambda: torch.autograd.grad(crf._compute_normalizer(tracked, mask).sum(), [tracked, crf.transitions]),
            lambda output: output[0].transpose(0, 1),
        ),
        "loss": (
            training_step(crf, emissions, lambda scores: -crf(scores, tags, mask)),
            lambda output: (output[0], output[1].transpose(0, 1)),
        ),
    }


def hmmlearn(batch):
    """Its compiled core, called directly; forward-backward in the faster, rescaled form."""
    core = import_module("hmmlearn._hmmc")
    rows = [row[:length].double().cpu().numpy() for row, length in zip(batch.emissions, batch.lengths, strict=True)]
    likelihoods = list(map(np.exp, rows))
    start, transitions = (scores.double().exp().cpu().numpy() for scores in (batch.start, batch.transitions))

    def smooth(frames):
        _, forward, scales = core.forward_scaling(start, transitions, frames)
        backward = core.backward_scaling(start, transitions, frames, scales)
        core.compute_scaling_xi_sum(forward, transitions, backward, frames)
        return forward * backward / scales[:, None]

    return {
        "viterbi": (
            lambda: [core.viterbi(start, transitions, row)[1] for row in rows],
            lambda paths: padded(paths, -1),
        ),
        "forward-backward": (lambda: list(map(smooth, likelihoods)), lambda marginals: padded(marginals, 0)),
    }


def torch_struct(batch):
    size, steps, states = batch.emissions.shape
    if size * steps * states**3 > 3e8:
        raise MemoryError("its products of K³ terms per position would take too much memory")
    structs = import_module("torch_struct")
    edges = batch.transitions.T + batch.emissions[:, 1:].unsqueeze(3)
    edges[:, 0] += (batch.emissions[:, 0] + batch.start).unsqueeze(1)

    def run(semiring):
        with warnings.catch_warnings(action="ignore"):
            return structs.LinearChain(semiring).marginals(edges, batch.lengths).detach()

    def states_of(output):
        return torch.cat([output[:, :1].sum(2), output.sum(3)], 1)

    return {
        "viterbi": (lambda: run(structs.MaxSemiring), lambda output: states_of(output).argmax(2).where(batch.mask, -1)),
        "forward-backward": (lambda: run(structs.LogSemiring), states_of),
    }


def pomegranate(batch):
    """It has no padding, so rows of equal length go together."""
    states = len(batch.start)
    categorical = import_module("pomegranate.distributions").Categorical
    model = import_module("pomegranate.hmm").DenseHMM(
        [categorical([[0.5, 0.5]]) for _ in range(states)],
        edges=batch.transitions.exp().cpu(),
        starts=batch.start.exp().cpu(),
        ends=torch.full((states,), 1 / states),
        check_data=False,
    )
    model.to(batch.emissions.device)
    groups = [((batch.lengths == length).nonzero()[:, 0], length) for length in batch.lengths.unique().tolist()]
    inputs = [batch.emissions[rows, :length] for rows, length in groups]
    order = torch.cat([rows for rows, _ in groups]).argsort()

    def gathered(results, padding):
        return padded([row for result in results for row in result], padding)[order]

    quietly = torch.inference_mode()
    return {
        "viterbi": (
            quietly(lambda: [model.viterbi(emissions=group) for group in inputs]),
            lambda output: gathered(output, -1),
        ),
        "forward-backward": (
            quietly(lambda: [model.forward_backward(emissions=group)[1].exp() for group in inputs]),
            lambda output: gathered(output, 0),
        ),
    }


def torbi(batch):
    """Its compiled operator alone, which needs none of the package's audio dependencies."""
    package = find_spec("torbi")
    if package is None:
        raise ImportError("it is not installed")
    if not hasattr(torch.ops.torbi, "viterbi_decode"):
        torch.ops.load_library(max(Path(package.origin).parent.glob("_C*.so")))
    decode = torch.ops.torbi.viterbi_decode
    arguments = (
        batch.emissions,
        batch.lengths.int().to(batch.mask.device),
        batch.transitions.T.contiguous(),
        batch.start,
    )
    return {"viterbi": (lambda: decode(*arguments), lambda paths: paths.long().where(batch.mask, -1))}


PEERS = {
    "pytorch-crf": pytorch_crf,
    "hmmlearn": hmmlearn,
    "torch-struct": torch_struct,
    "pomegranate": pomegranate,
    "torbi": torbi,
}
