"""Multi-labels, held-out pairs and labels, and precisions that cannot train."""

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from sklearn.metrics import adjusted_rand_score, average_precision_score, cohen_kappa_score
from torch.nn.functional import normalize, one_hot

from tests.encoders.tiny import save_clip, save_pictures
from tests.tasks.toy import LABELS, SPLIT, problem, sources, trainer
from torchcp import sample_pairs
from torchcp.data import ImageTextDataModule, TensorDataModule
from torchcp.encoders import embed
from torchcp.tasks import ClusteringTask, RetrievalTask
from torchcp.tasks.supervision import Supervision


def test_retrieval_from_multi_labels():
    labels = torch.cat([one_hot(LABELS), (sources()["image"][:, 5:] > 0.5).long()], dim=1)
    labels[40:101] = 0
    task, run = RetrievalTask(hidden=32, lr=0.01, hide_weight=0.1), trainer(8)
    data = TensorDataModule(sources(), labels, split=SPLIT, batch_size=32)
    run.fit(task, data)
    found = task.eval().requires_grad_(False)(data.splits["test"].sources)
    relevant = labels[126:] @ labels[126:].T > 0
    expected = average_precision_score(
        relevant, found["image"] @ found["text"].T, average="samples"
    )
    (logged,) = run.test(task, data, verbose=False)
    assert logged["test/map_image_to_text"] == pytest.approx(expected, abs=1e-4)
    assert expected > 0.9


def test_clustering_from_multi_labels():
    labels = torch.cat([one_hot(LABELS), one_hot(LABELS) * (torch.rand(151, 1) > 0.5)], dim=1)
    task, run = ClusteringTask(3), trainer()
    data = TensorDataModule(sources(1.0), labels, split=SPLIT)
    run.fit(task, data)
    expected = adjusted_rand_score(
        LABELS[101:126], task.eval()(data.splits["val"].sources).argmax(1)
    )
    assert run.callback_metrics["val/ari"].item() == pytest.approx(expected, abs=1e-5)
    assert adjusted_rand_score(LABELS, task(sources(1.0)).argmax(1)) > 0.5


def test_a_checkpoint_is_chosen_on_held_out_pairs_without_any_label(tmp_path):
    must, cannot = sample_pairs(LABELS, 300)
    data = TensorDataModule(sources(1.2), must_link=must, cannot_link=cannot)
    best = ModelCheckpoint(tmp_path, monitor="val/pair_ari", mode="max")
    task = ClusteringTask(3, held_out=0.2)
    trainer(3, callbacks=best, enable_checkpointing=True).fit(task, data)

    held = task._supervision.held
    assert len(held) == 60
    assert not task._loss.constraints.to_dense()[*held.T].any()
    clusters = ClusteringTask.load_from_checkpoint(best.best_model_path).eval()(sources(1.2))
    agree = (torch.eq(*each[held].T) for each in (clusters.argmax(dim=1), LABELS))
    assert best.best_model_score.item() == pytest.approx(cohen_kappa_score(*agree))


def test_held_out_labels_are_hidden_and_weights_stay_with_their_pairs(tmp_path):
    data = TensorDataModule(sources(), LABELS)
    data.setup()
    supervision = Supervision.of(data, 0.2)
    hidden = (supervision.shown["partial_labels"] < 0).nonzero()[:, 0]
    assert supervision.held[:, 0].unique().tolist() == hidden.tolist()
    assert (len(hidden), supervision.score(LABELS), supervision.score(0 * LABELS)) == (30, 1, 0)

    (tmp_path / "pairs.csv").write_text("first,second,link,weight\n0,1,cannot,0.5\n0,3,must,0.25\n")
    data = TensorDataModule(sources(), pairs=tmp_path / "pairs.csv")
    data.setup()
    shown = Supervision.of(data, 0).shown
    assert (shown["must_link_weight"], shown["cannot_link_weight"]) == (0.25, 0.5)


def test_encoders_in_a_shared_space_stay_frozen_without_a_sure_gain(tmp_path):
    clip, paths = save_clip(tmp_path), save_pictures(tmp_path, [f"{n}.png" for n in range(50)])
    rows = "".join(f"{n}.png,picture {n}\n" for n in range(50))
    (tmp_path / "t.csv").write_text("image,text\n" + rows)
    task = RetrievalTask(hidden=8, encoders={"image": clip, "text": clip}, shared_space=True)
    with pytest.warns(UserWarning, match="frozen encoders"):
        trainer().fit(task, ImageTextDataModule(tmp_path / "t.csv", raw=True))
    found = task.eval()({"image": paths})["image"][:, -16:]
    torch.testing.assert_close(found, normalize(embed(paths, clip)))


@pytest.mark.parametrize("name", ["clustering from pairs", "retrieval from labels"])
def test_half_precision_weights_are_refused(name):
    with pytest.raises(ValueError, match="16-mixed"):
        trainer(precision="16-true").fit(*problem(name))
