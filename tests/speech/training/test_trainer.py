import numpy as np
import torch

from torchhmm.speech.options import VoiceOptions
from torchhmm.speech.recordings.corpus import Utterance
from torchhmm.speech.recordings.labels import read_labels
from torchhmm.speech.training.trainer import Trainer


def ignore(*_):
    pass


def new_trainer():
    labels = read_labels(["0 0.5 a", "0.5 1 i"])
    cepstra = torch.randn(3, 200, 25, generator=torch.Generator().manual_seed(0))
    utterances = [Utterance(labels, mel_cepstra=frames, f0=torch.full((200,), 100.0)) for frames in cepstra]
    return Trainer(utterances, torch.device("cpu"))


def train(trainer, **options):
    return trainer.train(None, VoiceOptions(**options), ignore, ignore)


def test_a_trainer_keeps_nothing_from_one_voice_to_the_next():
    trainer = new_trainer()
    start = train(trainer)
    expected = trainer.with_mixtures(start, 2, ignore, ignore)
    train(trainer, states=5, refine=False)
    np.testing.assert_equal(trainer.with_mixtures(start, 2, ignore, ignore).arrays(), expected.arrays())


def test_refining_works_in_inference_mode():
    with torch.inference_mode():
        model = train(new_trainer()).model
    np.testing.assert_equal(model.arrays(), train(new_trainer()).model.arrays())
