"""Fine-tuning pays where it can, and otherwise leaves the frozen estimator's result."""

from contextlib import nullcontext

import pytest
import torch
from lightning import Callback
from sklearn.metrics import adjusted_rand_score

from tests.encoders.tiny import save_clip, save_pictures
from tests.tasks.toy import LABELS, SPLIT, SaveEveryEpoch, sources, trainer
from torchcp import ConstrainedSpectralClustering, mean_average_precision
from torchcp.data import Banking77DataModule, ImageFolderDataModule, TensorDataModule
from torchcp.encoders import embed, load_encoder
from torchcp.tasks import FineTuningTask


def swamped(count):
    """Three classes behind stronger noise in other features."""
    labels, generator = torch.arange(count) % 3, torch.Generator().manual_seed(0)
    noise = torch.randn(count, 12, generator=generator) * torch.tensor([0.3] * 3 + [0.7] * 9)
    return torch.eye(3, 12)[labels] + noise, labels


@pytest.mark.parametrize("n_pairs", [0, 600])
def test_unseen_items_come_nearer_to_their_classmates(n_pairs):
    x, labels = swamped(450)
    shown = labels if n_pairs else labels.index_fill(0, torch.arange(90, 300), -1)
    task = FineTuningTask(3, lr=0.03, held_out=0)
    trainer(4).fit(task, TensorDataModule(x[:300], shown[:300], n_pairs=n_pairs, batch_size=32))
    before, after = x[300:], task.eval().embed({"features": x[300:]})
    scores = [
        mean_average_precision(-torch.cdist(z, z), *[labels[300:]] * 2) for z in (before, after)
    ]
    assert scores[1] > scores[0] + 0.1
    assert adjusted_rand_score(labels[300:], task({"features": before}).argmax(dim=1)) > 0.7


def test_classes_without_labels_stay_nearer_to_where_they_began():
    generator, labels = torch.Generator().manual_seed(0), torch.arange(240) % 4
    x = torch.eye(4, 12)[labels] + 0.2 * torch.randn(240, 12, generator=generator)
    unnamed, before = labels >= 2, x - x.mean(dim=0)

    def drift(n_clusters):
        torch.manual_seed(0)
        task = FineTuningTask(n_clusters, lr=0.05, held_out=0)
        trainer(4).fit(task, TensorDataModule(x, labels.masked_fill(unnamed, -1), batch_size=32))
        after = task.eval().embed({"features": x}) - x.mean(dim=0)
        return 1 - torch.cosine_similarity(before, after)[unnamed].mean()

    assert drift(4) < drift(2) / 2


class Stop(Callback):
    def on_train_epoch_end(self, trainer, pl_module):
        trainer.should_stop = True


@pytest.mark.parametrize("end", [{}, {"max_steps": 3}, {"callbacks": Stop()}])
def test_a_run_that_does_harm_ends_with_the_frozen_estimators_result(end):
    x, labels = sources()["image"], LABELS.index_fill(0, torch.arange(60, 151), -1)
    task = FineTuningTask(3, lr=100, noise=30)
    with pytest.warns(UserWarning, match="frozen encoder is kept"):
        trainer(2, **end).fit(task, TensorDataModule(x, labels, batch_size=32))
    frozen = ConstrainedSpectralClustering(3, random_state=0).fit(x, partial_labels=labels)
    new = x + 0.5 * torch.randn_like(x)
    expected = torch.tensor(frozen.predict_proba(new)).float()
    torch.testing.assert_close(task({"features": new}), expected)


@pytest.mark.parametrize("held_out", [0, 0.3])
def test_only_the_last_block_learns_and_a_loser_is_put_back(tmp_path, held_out):
    clip, names = save_clip(tmp_path), [f"{row % 2}/{row}.png" for row in range(20)]
    paths = save_pictures(tmp_path / "photos", names)
    task = FineTuningTask(2, encoders={"image": clip}, held_out=held_out)
    task._score = lambda: 0.5  # A tie.
    with pytest.warns(UserWarning, match="is kept") if held_out else nullcontext():
        trainer().fit(task, ImageFolderDataModule(tmp_path / "photos", raw=True))
    before, after = load_encoder(clip, "image").state_dict(), task.sources[0].encoder.state_dict()
    changed = {key for key in before if not torch.equal(before[key], after[key])}
    assert changed == {key for key in before if "resblocks.0" in key and not held_out}
    assert torch.allclose(
        task.eval().embed({"image": paths}), embed(paths, clip), atol=1e-5
    ) == bool(held_out)


def test_a_checkpoint_resumes_and_predicts_alone(tmp_path):
    def problem():
        data = TensorDataModule(sources(1.2), LABELS, split=SPLIT, n_pairs=150, batch_size=32)
        return FineTuningTask(3, held_out=0), data

    (unbroken, data), (resumed, again) = problem(), problem()
    trainer(3, callbacks=SaveEveryEpoch(tmp_path), num_sanity_val_steps=1).fit(unbroken, data)
    trainer(3).fit(resumed, again, ckpt_path=tmp_path / "0.ckpt")
    loaded = FineTuningTask.load_from_checkpoint(tmp_path / "2.ckpt", weights_only=True)
    found = [task.eval()(sources(1.2)) for task in (unbroken, resumed, loaded)]
    torch.testing.assert_close(found[1:], [found[0]] * 2)


def test_without_pairs_or_labels_there_is_nothing_to_learn():
    with pytest.raises(ValueError, match="nothing to learn"):
        trainer().fit(FineTuningTask(3), TensorDataModule(sources()))


def test_banking77_labels_a_tenth_of_58_classes(real_data):
    data = Banking77DataModule(real_data("banking77"), raw=True)
    data.setup()
    train, test = data.splits["train"].labels, data.splits["test"].labels
    assert (len(train), test.bincount().tolist()) == (10_003, [40] * 77)
    everything = Banking77DataModule(data.root, raw=True, known_fraction=1, labelled_fraction=1)
    everything.setup()
    shown = train[train >= 0].bincount(minlength=77)
    assert (shown > 0).sum() == 58
    assert (shown - everything.splits["train"].labels.bincount() / 10)[shown > 0].abs().max() <= 1
