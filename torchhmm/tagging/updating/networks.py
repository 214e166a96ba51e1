"""Starts a BiLSTM's or a transformer's learner from a trained model, with rows for what is new in the corpus."""

import torch

from torchhmm.learning.epochs import Weights
from torchhmm.tagging.neural.alphabet import FIRST_CHARACTER, Alphabet
from torchhmm.tagging.neural.learner import LstmLearner
from torchhmm.tagging.neural.model import LstmModel
from torchhmm.tagging.neural.vectors import Vectors
from torchhmm.tagging.options import LstmOptions, TransformerOptions
from torchhmm.tagging.training_set import TrainingSet
from torchhmm.tagging.transformer.learner import TransformerLearner
from torchhmm.tagging.transformer.model import TransformerModel
from torchhmm.tagging.updating.growing import after, extended, with_more_rows, with_more_tags
from torchhmm.tagging.updating.new_tags import with_twins


def warm_lstm_learner(model: LstmModel, corpus: TrainingSet, options: LstmOptions) -> LstmLearner:
    """`corpus` numbers the model's tags as the model does."""
    earlier = model.alphabet
    corpus = _with_inputs_after(earlier.inputs, corpus)
    added = Alphabet.of(corpus, vector_words=[])
    alphabet = Alphabet(
        words=extended(earlier.words, added.words),
        characters=extended(earlier.characters, added.characters),
        vector_words=earlier.vector_words,
        inputs=added.inputs,
    )

    weights = _grown_weights(model, corpus)
    characters = weights["character_embeddings.weight"]
    weights["character_embeddings.weight"] = with_more_rows(characters, FIRST_CHARACTER + len(alphabet.characters))
    # A new word starts from the row that served it so far: that of unknown words, or a curly quote's straight twin's.
    words = weights["word_embeddings.weight"]
    serving_rows = earlier.spell(alphabet.lowers[len(earlier.lowers) :]).words
    weights["word_embeddings.weight"] = torch.cat([words, words[serving_rows]])

    vectors = Vectors(words=earlier.vector_words, table=weights["vectors"][1:])
    with_crf = "crf.transitions" in weights
    learner = LstmLearner(corpus, options, vectors, model.device, with_crf=with_crf, alphabet=alphabet)
    learner.start_from(weights)
    return learner


def warm_transformer_learner(
    model: TransformerModel, corpus: TrainingSet, options: TransformerOptions
) -> TransformerLearner:
    """`corpus` numbers the model's tags as the model does. The encoder is the model's, so nothing is downloaded."""
    corpus = _with_inputs_after(model.blueprint.inputs, corpus)
    blueprint = model.blueprint._replace(
        words=extended(model.words, corpus.words.values[: corpus.public_words]),
        inputs=[column.values for column in corpus.inputs],
    )
    learner = TransformerLearner(corpus, options, model.device, blueprint)
    learner.start_from(_grown_weights(model, corpus))
    return learner


def _with_inputs_after(earlier_inputs: list[list[str]], corpus: TrainingSet) -> TrainingSet:
    inputs = [after(values, column) for values, column in zip(earlier_inputs, corpus.inputs, strict=True)]
    return corpus._replace(inputs=inputs)


def _grown_weights(model: LstmModel | TransformerModel, corpus: TrainingSet) -> Weights:
    """With room for all the corpus's tags, and for all the values of its inputs."""
    grown = with_twins(with_more_tags(model.weights, len(corpus.tags.values)), model, corpus)
    for index, column in enumerate(corpus.inputs):
        name = f"input_embeddings.{index}.weight"
        grown[name] = with_more_rows(grown[name], 1 + len(column.values))
    return grown
