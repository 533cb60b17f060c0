"""The one way to embeddings, and the shortcut that loads no encoder."""

import pytest
import torch

from tests.encoders.tiny import save_clip, save_pictures
from torchcp.encoders import embed
from torchcp.io.collection import encoding
from torchcp.io.collection.encoding import Encoding
from torchcp.io.collection.items import Items
from torchcp.runtime.files import cache_folder

TEXTS = ["a cat", "a dog", "a cat"]


@pytest.fixture
def clip(tmp_path):
    return save_clip(tmp_path / "clip")


@pytest.fixture
def loads(monkeypatch):
    """The names of the encoders that were loaded."""
    names, load = [], encoding.load_encoder
    monkeypatch.setattr(
        encoding, "load_encoder", lambda name, *a, **k: names.append(name) or load(name, *a, **k)
    )
    return names


def test_the_encoder_is_loaded_only_for_what_the_cache_lacks(clip, loads):
    first = Encoding().embed(TEXTS, "text", clip).embeddings
    assert torch.equal(Encoding().embed(TEXTS[:0:-1], "text", clip).embeddings, first[[2, 1]])
    assert len(loads) == 1
    assert Encoding().embed([*TEXTS, "a bus"], "text", clip).encoded == 1
    assert Encoding(cache=False).embed(TEXTS, "text", clip).encoded == 2
    assert Encoding(precision="bfloat16").embed(TEXTS, "text", clip).encoded == 2


def test_new_weights_under_the_old_name_are_noticed(clip, tmp_path):
    Encoding().embed(TEXTS, "text", clip)
    save_clip(tmp_path / "clip", seed=1)
    expected = embed(TEXTS, clip, modality="text", cache=False)
    torch.testing.assert_close(Encoding().embed(TEXTS, "text", clip).embeddings, expected)


def test_a_damaged_note_or_a_changed_image_takes_the_long_way(clip, tmp_path, loads):
    paths = save_pictures(tmp_path, ["a.png", "b.png"])
    first = Encoding().embed(paths, "image", clip).embeddings
    (note,) = (cache_folder() / "names").iterdir()
    note.write_bytes(b"../\xff")
    assert torch.equal(Encoding().embed(paths, "image", clip).embeddings, first)
    paths[1].write_text("damaged")
    with pytest.raises(ValueError, match=r"b\.png.*--skip-unreadable"):
        Encoding().embed(paths, "image", clip)
    assert len(loads) == 3


def test_a_blank_text_is_left_out_under_no_other_id(clip):
    items = Encoding().encode(Items(["x", "y", "z"], contents=["a cat", "", "a dog"]), clip)
    assert items.ids == ["x", "z"]
    torch.testing.assert_close(items.vectors, embed(["a cat", "a dog"], clip, modality="text"))
