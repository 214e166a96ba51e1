"""What each rank of `test_two_ranks_learn_what_one_does` runs."""

import json
import sys
from pathlib import Path

import torch

import torchhmm
from tests.support import toy
from torchhmm import cli

TEXT = toy.words_of(toy.shuffled(200, seed=3))


def fitted_hmm(share, distributed):
    generator = torch.Generator().manual_seed(0)
    frames = torch.randn(6, 30, 2, generator=generator) + 4 * torch.randint(2, (6, 30, 1), generator=generator)
    hmm = torchhmm.nn.HMM(2, torchhmm.nn.Gaussian(2, 2))
    return hmm.fit(list(frames.split(1))[share], iterations=4, tolerance=0, distributed=distributed), hmm


if __name__ == "__main__":
    assert cli.run("train tagger big.txt --input-column 2 -o shared".split()) == 0
    rank = torch.distributed.get_rank()
    adapted = torchhmm.load("model").adapt(TEXT[rank::2], weight=1, distributed=True)
    history, hmm = fitted_hmm(slice(4) if rank == 0 else slice(4, 6), distributed=True)
    results = {
        "confidences": [confidence for _, confidence in adapted.tag_with_confidence(TEXT[:1])[0]],
        "history": history,
        "history_from_one": fitted_hmm(slice(6 * rank), distributed=True)[0],
        "means": hmm.emissions.means.tolist(),
    }
    Path(f"rank{rank}.json").write_text(json.dumps(results))
    sys.argv[1:] = "tag -m model --pretokenized bad.txt --backend torch -o out".split()
    cli.main()
