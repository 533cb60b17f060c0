import pytest
import torch
from torchmetrics import MetricCollection

import torchcp
from torchcp import MeanAveragePrecision, mean_average_precision

QUERIES, GALLERY = torch.arange(11) % 4, torch.arange(20) % 3


@pytest.mark.parametrize(
    "options", [{}, {"k": 5}, {"k": 5, "denominator": "relevant"}, {"empty": "zero"}], ids=str
)
def test_uneven_batches_add_up_to_the_whole(options, device):
    similarity = torch.randn(11, 20, device=device)
    metric = MeanAveragePrecision(**options).to(device)
    for rows, labels in zip(similarity.split(4), QUERIES.split(4), strict=True):
        expected = mean_average_precision(rows, labels, GALLERY, **options)
        torch.testing.assert_close(metric(rows, labels, GALLERY), expected)
    expected = mean_average_precision(similarity, QUERIES, GALLERY, **options)
    torch.testing.assert_close(metric.compute(), expected)


def test_the_result_is_nan_until_a_query_counts():
    metric = MeanAveragePrecision()
    metric.update([[1.0, 0.0]], [2], [0, 1])
    assert metric.compute().isnan()


def test_a_reset_in_inference_mode_does_not_spoil_it():
    metric = MeanAveragePrecision()
    with torch.inference_mode():
        metric.update([[1.0, 0.0]], [0], [0, 1])
        metric.reset()
    metric.update([[1.0, 0.0]], [1], [0, 1])
    assert metric.compute() == 0.5


@pytest.mark.parametrize("options", [{"k": 0}, {"denominator": "all"}, {"empty": "neg"}], ids=str)
def test_bad_options_are_refused_before_any_training(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        MeanAveragePrecision(**options)


def test_a_collection_keeps_metrics_apart_that_agree_on_the_first_batch():
    def metrics():
        recalls = {f"recall {k}": torchcp.RecallAtK(k) for k in (1, 3)}
        return recalls | {
            "zero": torchcp.RecallAtK(1, empty="zero"),
            "map": torchcp.MeanAveragePrecision(),
            "map 2": torchcp.MeanAveragePrecision(k=2),
        }

    together, apart = MetricCollection(metrics()), metrics()
    for labels in ([0, 1, 2], [2, 2, 9]):
        for metric in (together, *apart.values()):
            metric.update(torch.eye(3) - 0.1 * torch.arange(3), labels, [0, 1, 2])
    expected = {name: metric.compute() for name, metric in apart.items()}
    torch.testing.assert_close(together.compute(), expected)
    assert expected["recall 1"] < expected["map"] < expected["recall 3"]
