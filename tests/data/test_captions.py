"""Several captions an image, and a database, in the DataModules and the task."""

import pickle

import numpy as np
import pytest
import torch

from tests.encoders.tiny import save_pictures
from tests.io.matlab import save_v73
from tests.tasks.toy import LABELS, sources, trainer
from torchcp import mean_average_precision, recall_at_k
from torchcp.data import (
    ImageTextDataModule,
    MatFileDataModule,
    PascalSentencesDataModule,
    TensorDataModule,
)
from torchcp.io import write_table
from torchcp.tasks import RetrievalTask

OWNERS = torch.arange(60).repeat(3)


def test_an_images_captions_stay_in_one_split(tmp_path):
    names = [f"dataset/{kind}/{number}.jpg" for kind in ("bus", "cat") for number in range(5)]
    for name in names:
        (path := tmp_path / name.replace("dataset", "sentence")).parent.mkdir(
            parents=True, exist_ok=True
        )
        path.with_suffix(".txt").write_text(f"first of {name}\r\n\r\nsecond of {name}\r\n")
    save_pictures(tmp_path, names)
    rows = [(name, f"{word} of {name}") for word in ("first", "second") for name in names]
    write_table(tmp_path / "t.csv", ["image", "text"], rows)
    options = {"raw": True, "captions": "separate", "val_fraction": 0.25}
    for data in (
        PascalSentencesDataModule(tmp_path, **options),
        ImageTextDataModule(tmp_path / "t.csv", test_fraction=0.2, **options),
    ):
        data.setup()
        assert [len(split) for split in data.splits.values()] == [12, 4, 4]
        for item in (item for split in data.splits.values() for item in split):
            assert item["image"].endswith(names[item["group"]])
            assert item["text"].endswith(names[item["group"]])
        assert all(
            set(x.groups.unique(return_counts=True)[1].tolist()) == {2}
            for x in data.splits.values()
        )


@pytest.mark.parametrize("shared", [False, True])
def test_the_task_counts_an_image_once(shared):
    images, texts = (x[:60] for x in sources(1.0).values())
    texts = (images if shared else texts)[OWNERS] + 0.3 * torch.randn(180, 6 if shared else 9)
    data = TensorDataModule(
        {"text": texts, "image": images}, groups=OWNERS, test_fraction=0.25, batch_size=32
    )
    task, runner = RetrievalTask(hidden=32, n_neighbors=5, alpha=0.2), trainer(8)
    runner.fit(task, data)
    (logged,) = runner.test(task, data, verbose=False)
    rows = data.splits["test"].groups.unique()
    captions = torch.isin(OWNERS, rows)
    found = task.eval()({"image": images[rows], "text": texts[captions]})
    scores = found["image"] @ found["text"].T
    assert scores.shape == (15, 45)
    forward = mean_average_precision(scores, rows, OWNERS[captions]).item()
    assert logged["test/map_image_to_text"] == pytest.approx(forward)
    backward = recall_at_k(scores.T, OWNERS[captions], rows, 1).item()
    assert logged["test/recall_at_1_text_to_image"] == pytest.approx(backward)
    assert backward > 0.4


@pytest.mark.parametrize(
    ("groups", "message"),
    [(None, "say which by groups"), (OWNERS[:9], "9 entries"), (OWNERS + 1, "rows 0 to 59")],
)
def test_captions_need_their_images(groups, message):
    data = TensorDataModule({"image": torch.ones(60, 2), "text": torch.ones(180, 2)}, groups=groups)
    with pytest.raises(ValueError, match=message):
        data.setup()


def test_the_task_is_tested_against_a_files_database(tmp_path):
    (image, text), tags = sources(1.5).values(), np.eye(3)[LABELS] + np.eye(3)[LABELS // 2] > 0
    parts = {"tr": slice(90), "te": slice(90, 110), "db": slice(110, None)}
    kinds = {"I": image.numpy(), "T": text.numpy(), "L": tags}
    arrays = {
        f"{kind}_{part}": x[rows] for kind, x in kinds.items() for part, rows in parts.items()
    }
    data, task = (
        MatFileDataModule(save_v73(tmp_path / "d.mat", arrays), batch_size=16),
        RetrievalTask(hidden=8),
    )
    (runner := trainer()).fit(task, data)
    (logged,) = runner.test(task, data, verbose=False)
    found = task.eval()({"image": image[90:110], "text": text[110:]})
    expected = mean_average_precision(found["image"] @ found["text"].T, tags[90:110], tags[110:])
    assert logged["test/map_image_to_text"] == pytest.approx(expected.item())


def test_a_module_that_release_0_1_0_pickled_before_its_setup(tmp_path):
    data = TensorDataModule(torch.eye(4), must_link=[(0, 1)])
    for name in ("_pair_files", "_groups", "id_column", "label_column", "must_link_weight"):
        delattr(data, name)
    data._pair_file, data._links = None, data._links[:2]
    (data := pickle.loads(pickle.dumps(data))).setup()
    assert (data.must_link.tolist(), data.must_link_weight.tolist()) == ([[0, 1]], [1])
