"""Every config runs through the command line, on tiny data in the real layout."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

from tests.encoders.tiny import save_clip, save_pictures
from tests.tasks.toy import LABELS, sources
from torchcp.app.cli.main import main
from torchcp.encoders import load_encoder
from torchcp.io.table.table import read_table

CONFIGS = Path(__file__).parents[3] / "configs"
KINDS = ["coast", "forest"] * 15
BOTH = ["--data.image_encoder={clip}", "--data.text_encoder={clip}"]
OPTIONS = {
    "wikipedia": ["--data.download=false"],
    "wikipedia_open_clip": ["--data.download=false", *BOTH],
    "pascal_sentences": ["--data.download=false", *BOTH],
    "scene": ["--data.download=false", "--data.encoder={clip}", "--data.n_pairs=40"],
    "folder": ["--data.encoder={clip}"],
    "folder_fine_tune": ["--model.encoders.image={clip}"],
    "scene_fine_tune": [
        "--data.download=false",
        "--model.encoders.image={clip}",
        "--data.n_pairs=40",
    ],
    "banking77_fine_tune": ["--model.encoders.text={clip}", "--model.n_clusters=2"],
    "table": BOTH,
    "fashion_mnist": ["--data.download=false", "--data.n_pairs=40", "--model.n_clusters=2"],
}


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def save_wikipedia(root):
    lines = [f"t{row}\ti{row}\t{row % 2 + 1}\n" for row in range(30)]
    write(root / "trainset_txt_img_cat.list", "".join(lines[:24]))
    write(root / "testset_txt_img_cat.list", "".join(lines[24:]))
    write(root / "categories.list", "coast\nforest\n")
    image, text = (np.random.default_rng(0).dirichlet(np.ones(width), 30) for width in (128, 10))
    features = {"I_tr": image[:24], "I_te": image[24:], "T_tr": text[:24], "T_te": text[24:]}
    scipy.io.savemat(root / "raw_features.mat", features)
    save_pictures(root / "images", [f"{kind}/i{row}.jpg" for row, kind in enumerate(KINDS)])
    for row, kind in enumerate(KINDS):
        write(root / f"texts/t{row}.xml", f"<document><text>{kind} {row}</text></document>")


def save_fashion(root):
    root.mkdir(parents=True)
    images, labels = np.random.default_rng(0).integers(256, size=(30, 28, 28)), np.arange(30) % 2
    for part in ("train", "t10k"):
        for name, array in {"images-idx3": images, "labels-idx1": labels}.items():
            header = np.array([0x800 + array.ndim, *array.shape], ">i4").tobytes()
            (root / f"{part}-{name}-ubyte").write_bytes(header + array.astype("u1").tobytes())


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("home")
    save_wikipedia(home / "wikipedia")
    save_fashion(home / "FashionMNIST/raw")
    nested = [f"{kind}/{row}" for row, kind in enumerate(KINDS)]
    save_pictures(home / "pascal_sentences/dataset", [f"{name}.jpg" for name in nested])
    for name in nested:
        write(home / f"pascal_sentences/sentence/{name}.txt", f"A {name}.\nAnother caption.\n")
    save_pictures(home / "scene8", [f"{kind}_{row}.jpg" for row, kind in enumerate(KINDS)])
    save_pictures(home / "photos", [f"{row}.jpg" for row in range(29)] + ["=1+1.jpg"])
    messages = "".join(f"{kind} number {row},{kind}\n" for row, kind in enumerate(KINDS))
    for name in ("train", "test"):
        write(home / f"banking77/{name}.csv", "text,category\n" + messages)
    write(home / "pairs.csv", "first,second,link\n0.jpg,2.jpg,must\n0.jpg,1.jpg,cannot\n")
    write(
        home / "captions.csv",
        "image,text\n" + "".join(f"photos/{n}.jpg,a {n}\n" for n in range(29)),
    )
    return home


@pytest.fixture(scope="module")
def clip(home):
    return save_clip(home / "clip")


@pytest.fixture
def torchcp(home, monkeypatch, capsys):
    """Return a function that runs a command on a config: its status, and its JSON or its error."""
    monkeypatch.chdir(home)
    monkeypatch.setenv("TORCHCP_DATA", str(home))
    for variable in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS"):  # Lightning sets them for good.
        monkeypatch.setenv(variable, "0")

    def run(command, config, *options):
        shared = [f"--config={CONFIGS / config}.yaml", "--trainer.max_epochs=2", "--json"]
        shared += ["--trainer.devices=1", "--trainer.check_val_every_n_epoch=1"]
        status = main([command, *shared, *map(str, options)])
        printed = capsys.readouterr()
        return status, printed.err.splitlines()[-1] if status else json.loads(printed.out)

    return run


def test_every_config_is_covered():
    assert {path.stem for path in CONFIGS.iterdir()} == set(OPTIONS)


@pytest.mark.parametrize("config", OPTIONS)
def test_a_config_fits_scores_and_predicts(config, torchcp, clip, tmp_path):
    options = [option.format(clip=clip) for option in OPTIONS[config]]
    status, fitted = torchcp("fit", config, *options)
    assert status == 0, fitted
    options.append(f"--ckpt_path={fitted.pop('checkpoint')}")
    if fitted:
        validated = torchcp("validate", config, *options)[1]
        assert {key: validated[key] for key in fitted} == pytest.approx(fitted)
    status, tested = torchcp("test", config, *options)
    if config.startswith(("folder", "table")):
        assert status == 1
        assert "--data.test_fraction" in tested
    else:
        assert {"test/map", "test/ari"} & tested.keys()
    predicted = torchcp("predict", config, *options, f"--out={tmp_path / 'out.csv'}")[1]
    table = read_table(tmp_path / "out.csv")
    assert len(set(table.column(0))) == predicted["items"] >= 6
    if config == "folder":
        assert table.header == ["id", "cluster", "confidence"]
        assert "\n'=1+1.jpg," in (tmp_path / "out.csv").read_text()


def test_fine_tuning_changes_every_weight_of_both_encoders(torchcp, clip):
    raw = ["--data.raw=true", "--data.image_encoder=null", "--data.text_encoder=null"]
    encoders = json.dumps({"image": clip, "text": clip})
    status, fitted = torchcp("fit", "table", *raw, f"--model.encoders={encoders}")
    assert status == 0, fitted
    after = torch.load(fitted["checkpoint"])["state_dict"]
    for at, modality in enumerate(["image", "text"]):
        encoder = load_encoder(clip, modality, device="cpu", trainable=True)
        for name, before in encoder.named_parameters(f"sources.{at}.encoder"):
            assert torch.equal(before, after[name]) != before.requires_grad, name


def test_own_feature_files_and_a_checkpoint_that_knows_its_settings(torchcp, tmp_path):
    for name, values in {**sources(), "labels": LABELS}.items():
        np.save(tmp_path / name, values)
    given = {name: str(tmp_path / f"{name}.npy") for name in sources()}
    data = {"sources": given, "labels": str(tmp_path / "labels.npy")}
    config = {
        "model": {"class_path": "torchcp.tasks.RetrievalTask"},
        "data": {"class_path": "torchcp.data.TensorDataModule", "init_args": data},
    }
    write(tmp_path / "own.yaml", json.dumps(config))
    fitted = torchcp("fit", tmp_path / "own", "--model.hidden=7")[1]
    options = f"--ckpt_path={fitted['checkpoint']}", f"--out={tmp_path / 'out.npz'}"
    assert torchcp("predict", tmp_path / "own", *options)[1]["items"] == 151
    assert np.load(tmp_path / "out.npz")["text"].shape == (151, 3)


class MakesAFile:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_files_that_are_not_plain_checkpoints_are_refused_unopened(torchcp, tmp_path):
    torch.save({"torchcp": MakesAFile(tmp_path / "made")}, tmp_path / "code")
    torch.save({"state_dict": {}}, tmp_path / "foreign")
    (tmp_path / "cut").write_bytes((tmp_path / "foreign").read_bytes()[:200])
    (tmp_path / "empty").touch()
    reasons = dict.fromkeys(["code", "cut", "empty"], "is not loaded")
    for name, reason in {**reasons, "foreign": "not written by", "none": "does not exist"}.items():
        options = f"--ckpt_path={tmp_path / name}", "--weights_only=false"
        status, error = torchcp("test", "wikipedia", *options)
        assert (status, reason in error) == (1, True), error
    assert not (tmp_path / "made").exists()
    assert "--ckpt_path" in torchcp("test", "wikipedia")[1]


def test_a_failed_prediction_leaves_the_old_file(torchcp, tmp_path, monkeypatch):
    options = ["--data.download=false"]
    options.append(f"--ckpt_path={torchcp('fit', 'wikipedia', *options)[1]['checkpoint']}")
    assert ".npz" in torchcp("predict", "wikipedia", *options, f"--out={tmp_path / 'a.pdf'}")[1]

    def fail(file, **arrays):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "savez", fail)
    write(tmp_path / "out.npz", "old")
    assert torchcp("predict", "wikipedia", *options, f"--out={tmp_path / 'out.npz'}")[0] == 1
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_help_lists_lightnings_options(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["predict", "--help"])
    assert all(map(capsys.readouterr().out.count, ["--trainer.devices", "--out", "RetrievalTask"]))
