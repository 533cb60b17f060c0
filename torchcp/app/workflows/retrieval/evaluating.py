"""From a benchmark or a user's files to the retriever's figures on a test set."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

from torchcp.app.workflows.retrieval.names import Names
from torchcp.app.workflows.retrieval.search_index import fit_retriever
from torchcp.benchmarking import paper
from torchcp.benchmarking.parts import Part, Parts
from torchcp.benchmarking.scoring import Scorer, key_of, rankings_of
from torchcp.constraints.labels import encode_labels
from torchcp.data.split import Captions
from torchcp.encoders.names import DEFAULT_ENCODER, STORED, Encoders, one_model
from torchcp.io.collection.corpus import Corpus
from torchcp.io.collection.corpus_files import CorpusFiles
from torchcp.io.collection.encoding import Encoding
from torchcp.io.collection.items import Items
from torchcp.retrieval.shared_space import directions
from torchcp.runtime.devices import Device

TEST_FRACTION = 0.2


@dataclass(frozen=True)
class Evaluation:
    """MAP under keys such as ``"image_to_text"``, any recalls, and each source's settings."""

    scores: dict[str, float]
    recalls: dict[str, float]
    params: dict[str, dict[str, Any]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Experiment:
    """Encoded training and test items, and what those search if it is not each other."""

    train: Corpus
    test: Corpus
    encoders: Encoders
    name: str
    gallery: Corpus | None = None

    @classmethod
    def of_files(
        cls,
        files: CorpusFiles,
        test_files: CorpusFiles,
        named: Encoders,
        encoding: Encoding,
        *,
        test_fraction: float | None = None,
        seed: int = 0,
    ) -> Self:
        """Take the test set from files of its own, from a split column, or else at random."""
        corpus = files.read()
        files.check_tied(corpus)
        if test_fraction and (test_files.is_given or corpus.test_images or corpus.test_texts):
            raise ValueError(
                "A file or a split column names the test set; leave out --test-fraction."
            )
        if test_files.is_given:
            test_files.check_tied(test := test_files.read())
            train, test = corpus.encoded(named, encoding), test.encoded(named, encoding)
        else:
            fraction = test_fraction or TEST_FRACTION
            train, test = corpus.encoded(named, encoding).split(fraction, seed)
        return cls(train, test, encoders_of(corpus, named), files.name)

    @classmethod
    def of_parts(cls, path: Path) -> Self:
        """Open a file with training, query and perhaps database parts."""
        from torchcp.data import MatFileDataModule  # Lightning.

        (data := MatFileDataModule(path)).setup()
        names = (name for name in ("train", "test", "gallery") if name in data.splits)
        train, test, *gallery = (Corpus.from_split(data.splits[x], data.classes) for x in names)
        return cls(train, test, {"image": None, "text": None}, path.name, *gallery)

    @classmethod
    def of_benchmark(
        cls,
        name: str,
        named: Encoders,
        encoding: Encoding,
        *,
        show: bool,
        captions: Captions | None = None,
    ) -> Self:
        """Open ``wikipedia`` or ``pascal``; with ``show``, also find its images and texts."""
        from torchcp.data import PascalSentencesDataModule, WikipediaDataModule  # Lightning.

        module: Any = WikipediaDataModule if name == "wikipedia" else PascalSentencesDataModule
        if captions and name == "wikipedia":
            raise ValueError("--captions is for several texts an image, and wikipedia has one.")
        options = {"captions": captions} if captions else {}
        default = None if name == "wikipedia" else DEFAULT_ENCODER
        encoders = {kind: encoder or default for kind, encoder in named.items()}
        if all(not encoder or encoder.startswith(STORED) for encoder in encoders.values()):
            encoding.check_used()
        data = module(
            image_encoder=named["image"],
            text_encoder=named["text"],
            device=encoding.device,
            precision=encoding.precision,
            encoder_batch_size=encoding.batch_size,
            **options,
        )
        data.prepare_data()
        data.setup()
        shown = None
        if show:
            with suppress(FileNotFoundError):  # With features alone, the page shows ids.
                (raw := module(raw=True, **options)).setup()
                shown = raw.splits["test"]
        train = Corpus.from_split(data.splits["train"], data.classes)
        return cls(
            train, Corpus.from_split(data.splits["test"], data.classes, shown), encoders, name
        )

    def parts(self) -> Parts:
        """Return the same items as the benchmark takes them."""
        corpora = [self.train, self.test, *filter(None, [self.gallery])]
        classes = [
            each.relevance()[kind] if each.is_labelled else [None] * len(items)
            for each in corpora
            for kind, items in each.sources.items()
        ]
        codes = iter(encode_labels(*classes)[0])
        train, test, *gallery = (
            Part(x.features, {k: next(codes) for k in x.features}, x.pairs) for x in corpora
        )
        return Parts(train, test, gallery[0] if gallery else None, one_model(self.encoders) or None)

    def score(
        self,
        *,
        seed: int,
        device: Device,
        names: Names | None = None,
        partners: bool = False,
        report: Path | None = None,
    ) -> tuple[Evaluation, Evaluation | None]:
        """Return the retriever's figures, and the plain cosines' if the sources share a space.

        Args:
            seed: That of the fit.
            device: Likewise.
            names: To fit on, in place of the training labels.
            partners: Add the recall of partners even where there are classes. It is then that of a
                second fit, on the pairs alone.
            report: Where to write a page.
        """
        fit = partial(fit_retriever, self.train, self.encoders, seed=seed, device=device)
        retriever = fit(by_class=not names, names=names)
        if report:
            gallery = self.gallery and (self.gallery, _embedded(self.gallery, retriever.embed))
            write_report(
                report, self.name, self.test, _embedded(self.test, retriever.embed), gallery or None
            )
        result = replace(self._evaluate(retriever.embed, partners), params=retriever.settings_)
        if result.recalls and self.test.is_labelled and retriever.classes_:
            result = replace(
                result, recalls=self._evaluate(fit(by_class=False).embed, True).recalls
            )
        return result, self._zero_shot(partners) if retriever.cosine_share_ else None

    def score_literally(self, *, device: Device) -> tuple[Evaluation, Evaluation | None]:
        """Do the same for the paper's recipe as printed."""
        problem = self.parts().problem(0)
        result = self._evaluate(paper.propagate(problem, printed=True, device=device), False)
        params = {
            name: {"metric": "cosine", "k": paper.K, "weighting": "kernel", "alpha": alpha}
            for name, alpha in paper.alphas(problem).items()
        }
        zero_shot = self._zero_shot(False) if one_model(self.encoders) else None
        return replace(result, params=params), zero_shot

    def _zero_shot(self, partners: bool) -> Evaluation:
        return self._evaluate(lambda items: directions(*items.values()), partners)

    def _evaluate(self, result: Any, partners: bool) -> Evaluation:
        """Score what a method of the benchmark would return."""
        parts = self.parts()
        figures = Scorer(parts).figures(rankings_of(result, parts))
        recalls = {key_of(x): value for x, value in figures.items() if x[0] != "MAP"}
        scores = {way: figures["MAP", way] for way in parts.ways}
        return Evaluation(scores, recalls if partners or not self.test.is_labelled else {})


def _embedded(corpus: Corpus, embed: Any) -> dict[str, Items]:
    return {k: replace(x, vectors=embed({k: x.vectors})) for k, x in corpus.sources.items()}


def encoders_of(corpus: Corpus, named: Encoders) -> Encoders:
    """Return the encoders that a corpus goes through: the named ones, or else the default."""
    return {
        kind: named[kind] or (DEFAULT_ENCODER if items.contents else None)
        for kind, items in corpus.sources.items()
    }


def write_report(
    path: Path, name: str, test: Corpus, embedded: Any, gallery: tuple[Corpus, Any] | None = None
) -> None:
    """Write the page for the ``embedded`` items of ``test``, and likewise of any gallery."""
    from torchcp.app.pages.retrieval_page import write_evaluation_page  # Loads matplotlib.

    def labelled(corpus: Corpus, sources: dict[str, Items]) -> dict[str, Items]:
        return {kind: replace(sources[kind], labels=x) for kind, x in corpus.relevance().items()}

    queries = labelled(test, embedded)
    searched = labelled(*gallery) if gallery else queries
    write_evaluation_page(path, queries, searched, name, by_class=test.is_labelled)
