"""SigLIP: real weights from files to hits, and what its second version adds."""

import json
import shutil

import pytest
import torch
import transformers
from huggingface_hub.errors import LocalEntryNotFoundError
from PIL import Image
from torch.nn.functional import normalize

from tests.encoders.test_backends import SIZES, assert_same
from torchcp.app.cli.main import main
from torchcp.encoders import embed, load_encoder
from torchcp.encoders.backends import hf

SIGLIP = "hf:google/siglip-base-patch16-224"


def test_real_weights_find_photographs(real_data, tmp_path, capsys):
    kinds = ["bus", "cat", "horse"]
    for kind in kinds:
        shutil.copyfile(
            min((real_data("pascal_sentences") / "dataset" / kind).iterdir()),
            tmp_path / f"{kind}.jpg",
        )
    index = str(tmp_path / "x.index")
    status = main(["index", str(tmp_path), "--image-encoder", SIGLIP, "--out", index])
    if status and "huggingface.co" in (error := capsys.readouterr().err):
        pytest.skip(f"needs the model hub: {error}")
    assert status == 0
    capsys.readouterr()
    assert (
        main(["search", index, "--json", "--text", *(f"A photo of a {x.upper()}" for x in kinds)])
        == 0
    )
    results = json.loads(capsys.readouterr().out)["results"]
    assert [each["hits"][0]["id"] for each in results] == [f"{kind}.jpg" for kind in kinds]


def test_naflex_keeps_aspect_ratios(photos, tmp_path):
    vision = {"num_patches": 16, "patch_size": 4, **SIZES}
    config = transformers.Siglip2Config(text_config=SIZES, vision_config=vision)
    model = transformers.Siglip2Model(config).eval()
    processor = transformers.Siglip2ImageProcessor(patch_size=4, max_num_patches=16)
    for part in (model, processor):
        part.save_pretrained(tmp_path)
    images = [Image.open(photos[0]), Image.open(photos[1]).resize((20, 90))]
    expected = model(torch.ones(1, 4).long(), **processor(images, return_tensors="pt")).image_embeds
    encoder = load_encoder(f"hf:{tmp_path}", "image")
    assert_same(normalize(embed(images, encoder)), expected)
    assert_same(normalize(encoder(images)), expected)


def test_only_siglip_is_given_lower_case(tmp_path):
    (tmp_path / "vocab.txt").write_text("[PAD]\n[UNK]\n[CLS]\n[SEP]\n[MASK]\ncat\nCat")
    transformers.BertTokenizer.from_pretrained(tmp_path, do_lower_case=False).save_pretrained(
        tmp_path
    )
    for config, token in ((transformers.SiglipTextConfig(), 5), (transformers.BertConfig(), 6)):
        assert hf._Tokenizer(str(tmp_path), config, {}, "")(["Cat"])["input_ids"][0, 1] == token


@pytest.mark.parametrize("status", [404, 503])
def test_a_plain_404_means_that_there_is_no_such_file(status, monkeypatch, recwarn):
    def download(*_):
        refusal = OSError()
        refusal.response = type("Response", (), {"status_code": status})
        raise LocalEntryNotFoundError("not cached") from refusal

    monkeypatch.setattr(hf.huggingface_hub, "hf_hub_download", download)
    assert hf._json("tiny/none", "modules.json") is None
    assert len(recwarn) == (status != 404)
