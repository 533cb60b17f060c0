from collections import Counter

import pytest
import torch

from torchcp.io.collection.corpus import Corpus
from torchcp.io.collection.items import Items


def test_names_pair_across_folders_and_a_lone_text_is_mentioned():
    images = Items(["dataset/a/1.jpg", "dataset/b/1.jpg", "dataset/b/v1.2.JPG"])
    texts = Items(["sentence/b/1txt", "sentence/a/1.txt", "README.txt", "v1.2"])
    with pytest.warns(UserWarning, match="1 of the texts"):
        corpus = Corpus.from_sources(images, texts, by_row=True)
    assert corpus.pairs.tolist() == [[0, 1], [1, 0], [2, 3]]


def test_a_split_keeps_partners_together_and_classes_in_proportion():
    images = Items([f"{at}" for at in range(20)], labels=["cat"] * 15 + ["dog"] * 5)
    texts = Items([f"{at // 2}.{at % 2}" for at in range(40)])
    corpus = Corpus(images, texts, torch.tensor([[at // 2, at] for at in range(40)]))
    train, test = corpus.split(0.2, seed=0)
    assert Counter(test.relevance()["text"]) == {"cat": 6, "dog": 2}
    assert sorted(train.image.ids + test.image.ids) == sorted(images.ids)
    for part in (train, test):
        owners = [part.image.ids[row] for row in part.pairs[:, 0]]
        assert owners == [name.split(".")[0] for name in part.text.ids]


def test_unpaired_items_are_held_out_of_both_kinds():
    items = Items.of(None, 10, labels=["cat", "dog"] * 5)
    _, test = Corpus.from_sources(items, items, by_row=False).split(0.2, seed=0)
    assert test.relevance().keys() == {"image", "text"}
    assert [sorted(labels) for labels in test.relevance().values()] == [["cat", "dog"]] * 2
