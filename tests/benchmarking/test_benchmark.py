"""The table of methods, against scikit-learn and dense formulas."""

import csv
from statistics import mean, stdev

import numpy as np
import pytest
import torch
from scipy.linalg import solve_sylvester
from sklearn.cross_decomposition import CCA
from sklearn.metrics import average_precision_score
from sklearn.metrics.pairwise import cosine_similarity

from tests.retrieval.views import make_views
from torchcp import Constraints, benchmark, knn_graph
from torchcp.benchmarking import baselines, paper
from torchcp.benchmarking.parts import Parts
from torchcp.data import TensorDataModule

VIEWS, LABELS = make_views(110, seed=0, spread=0.8, noise=2.0)
IMAGE, TEXT = (
    VIEWS["image"][:, :7].div(4).softmax(dim=1),
    VIEWS["text"][:, :5].div(4).softmax(dim=1),
)
TAGS = torch.stack([LABELS == 0, LABELS > 0, LABELS != 1], dim=1)
ROWS = {"tr": slice(60), "te": slice(60, 80), "db": slice(80, None)}


def data(labels=LABELS, parts=("tr", "te")):
    kinds = {"I": IMAGE, "T": TEXT} | ({} if labels is None else {"L": labels})
    return {f"{kind}_{part}": x[ROWS[part]] for kind, x in kinds.items() for part in parts}


def by_scikit_learn(scores, queries, gallery):
    relevant = (
        queries.float() @ gallery.float().T > 0
        if queries.ndim == 2
        else queries[:, None] == gallery
    )
    return mean(map(average_precision_score, relevant.numpy(), np.asarray(scores)))


def noise(problem):
    return torch.randn(len(problem.queries["image"]), len(problem.gallery["text"]))


def test_every_baseline_beats_noise():
    results = benchmark(data(), {"noise": noise}, seeds=1)
    assert list(results.runs) == [
        *("CA", "SA", "CA+SA", "MSCP as printed", "MSCP, balanced Z, Hellinger"),
        *("SYLV, balanced Z, Hellinger", "Ridge CCA", "Logistic regression", "Chi-squared SVM"),
        *("Retriever", "noise"),
    ]
    beaten = {
        row["method"]
        for row in results.rows
        if row["map_mean"] < results["noise"]["map_mean"] + 0.05
    }
    assert beaten <= {"noise", "MSCP as printed"}


def test_seeds_give_the_mean_and_deviation_and_leave_the_users_generator_alone():
    state = torch.get_rng_state()
    row = benchmark(data(), {"mine": noise}, seeds=[3, 4, 5], baselines=[])["mine"]
    assert torch.equal(state, torch.get_rng_state())
    draws = [torch.randn(20, 20, generator=torch.Generator().manual_seed(x)) for x in (3, 4, 5)]
    for way, each in (("image_to_text", draws), ("text_to_image", [x.T for x in draws])):
        expected = [by_scikit_learn(x, LABELS[60:80], LABELS[60:80]) for x in each]
        assert row[f"map_{way}"] == pytest.approx(mean(expected))
        assert row[f"map_{way}_std"] == pytest.approx(stdev(expected), abs=1e-6)


def test_multi_label_queries_search_the_database():
    forward, backward = IMAGE[60:80, :5] @ TEXT[80:].T, TEXT[60:80] @ IMAGE[80:, :5].T
    methods = {
        "embed": lambda _: lambda items: next(iter(items.values()))[:, :5],
        "both": (forward, backward),
        "one": forward.numpy(),
    }
    rows = ["Logistic regression", "MSCP, balanced Z, Hellinger"]
    results = benchmark(data(TAGS, ROWS), methods, seeds=1, baselines=rows)
    expected = [by_scikit_learn(x, TAGS[60:80], TAGS[80:]) for x in (forward, backward)]
    for name, wanted in {"embed": expected, "both": expected, "one": [expected[0], None]}.items():
        found = [results[name][f"map_{way}"] for way in ("image_to_text", "text_to_image")]
        assert found == pytest.approx(wanted)
    assert min(results[name]["map_mean"] for name in rows) > mean(expected)


def test_ca_is_scikit_learns_cca():
    problem = Parts.read(
        data()
        | {
            f"{k}_{p}": x[ROWS[p]]
            for p in ("tr", "te")
            for k, x in zip("IT", (VIEWS["image"][:, :4], VIEWS["text"][:, :3]), strict=True)
        }
    ).problem(0)
    model = CCA(3, max_iter=5000, tol=1e-10).fit(*problem.train.values())
    spreads = (x.std(axis=0) for x in model.transform(*problem.train.values()))
    first, second = map(np.divide, model.transform(*problem.queries.values()), spreads)
    image, text = (
        baselines.correlation_matching(problem)({n: x}) for n, x in problem.queries.items()
    )
    np.testing.assert_allclose(image @ text.T, cosine_similarity(first, second), atol=0.01)


def test_sylv_solves_the_papers_equation_over_all_three_parts():
    def side(x, alpha):
        weights = knn_graph(x.double(), 90, metric="hellinger", center=True).to_dense()
        scale = weights.sum(dim=1).rsqrt()
        laplacian = torch.eye(110) - scale[:, None] * weights * scale
        return torch.eye(110) + alpha / (1 - alpha) * laplacian

    shown = LABELS.where(torch.arange(110) < 60, -1)
    z = Constraints.from_labels(shown, shown, balance=True).to_dense(torch.float64)
    expected = solve_sylvester(side(IMAGE, 0.025), side(TEXT, 0.1), 2 * z)
    found = paper.propagate(Parts.read(data(parts=ROWS)).problem(0), printed=False, exact=True)
    for scores, whole in zip(found, (expected, expected.T), strict=True):
        np.testing.assert_allclose(scores, whole[60:80, 80:], atol=1e-7)


def test_a_method_sees_its_share_of_the_labels_and_cannot_spoil_the_data():
    seen = []

    def spoiling(problem):
        seen.append(problem.labels["text"].clone())
        problem.train["image"].zero_()
        return noise(problem)

    options = {"seeds": 2, "labelled": 0.2, "baselines": ["Logistic regression"]}
    results = benchmark(data(), {"mine": spoiling}, **options)
    assert [each[each >= 0].bincount().tolist() for each in seen] == [[4, 4, 4]] * 2
    assert not torch.equal(*seen)
    assert results.rows[0] == benchmark(data(), **options).rows[0]
    assert results.rows[0]["map_mean_std"] > 0


def test_with_several_captions_an_image_counts_once():
    owners = torch.arange(30).repeat_interleave(3)
    sources = {"image": IMAGE[:30], "text": TEXT[:90]}
    module = TensorDataModule(sources, groups=owners, split=["train"] * 20 + ["test"] * 10)
    scores = torch.randn(10, 30) + 2 * (owners[60:] == torch.arange(20, 30)[:, None])
    row = benchmark(module, {"mine": scores}, baselines=["Ridge CCA"])["mine"]
    found = owners[scores.argmax(dim=1)] == torch.arange(10), scores.argmax(dim=0) == owners[:30]
    recalls = [row[f"recall_at_1_{way}"] for way in ("image_to_text", "text_to_image")]
    assert recalls == pytest.approx([each.float().mean().item() for each in found])


def test_a_slow_baseline_runs_only_when_it_is_named(monkeypatch):
    monkeypatch.setattr(baselines, "_SYLVESTER_NODES", 50)
    monkeypatch.setattr(baselines, "retriever", lambda problem, **_: noise(problem))
    assert benchmark(data(TAGS), seeds=1).left_out == (rows := ["SYLV, balanced Z, Hellinger"])
    assert list(benchmark(data(TAGS), baselines=rows).runs) == rows


def test_files_hold_the_figures_and_a_name_stays_text(tmp_path):
    name, perfect = "=a_b | 5% & <c>", (LABELS[60:80, None] == LABELS[60:80]).float()
    results = benchmark(data(), {name: lambda _: perfect}, k=(None, 5), seeds=2, baselines=[])
    for suffix in ("csv", "md", "tex"):
        results.save(tmp_path / f"t.{suffix}")
    results.save_curves(tmp_path / "curves.csv")
    (row,), curves = (
        list(csv.DictReader((tmp_path / x).read_text().splitlines()))
        for x in ("t.csv", "curves.csv")
    )
    assert (row["method"], row["map_at_5_text_to_image"], row["map_mean_std"]) == (
        f"'{name}",
        "1.0",
        "0.0",
    )
    assert [(x["recall"], x["precision"]) for x in curves[99:102]] == [
        ("0.99", "1.0"),
        ("1.0", "1.0"),
        ("0.0", "1.0"),
    ]
    assert r"| =a\_b \| 5% \& \<c\> | 1.000 ± 0.000 |" in (tmp_path / "t.md").read_text("utf-8")
    latex = (tmp_path / "t.tex").read_text()
    assert r"=a\_b \textbar{} 5\% \& \textless{}c\textgreater{} & 1.000 $\pm$ 0.000" in latex
    assert r"\multicolumn{3}{c}{MAP@5}" in latex


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": {"mine": np.ones((20, 7))}}, r"'mine'.*shape \[20, 7\].*needs \[20, 20\]"),
        ({"methods": {"mine": np.full((20, 20), np.nan)}}, "'mine': Row 0 .* NaN"),
        ({"methods": {"mine": lambda _: None}}, "returned nothing"),
        ({"methods": {"mine": lambda _: lambda x: next(iter(x.values()))}}, "one width"),
        ({"methods": {"CA": noise}}, "name of a baseline"),
        ({"methods": [noise]}, "must map names"),
        ({"baselines": ["SVM"]}, "no baseline 'SVM'.*'Chi-squared SVM'"),
        ({"k": 0}, "k=0"),
        ({"seeds": 0}, "seeds=0"),
        ({"labelled": 5}, "labelled=5"),
        ({"data": TensorDataModule({"a": IMAGE, "b": TEXT})}, "no test items"),
        ({"data": 5}, "data must be"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        benchmark(**{"data": data()} | options)


def test_the_papers_method_reaches_its_table(real_data):
    real_data("wikipedia")
    (row,) = benchmark("wikipedia", baselines=["MSCP, balanced Z, Hellinger"]).rows
    found = row["map_image_to_text"], row["map_text_to_image"]
    assert found == pytest.approx(paper.TABLE_III["MSCP"], abs=0.01)
