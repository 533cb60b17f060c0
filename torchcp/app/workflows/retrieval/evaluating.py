"""From a benchmark or a user's files to the retriever's figures on a test set."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from torchcp.app.workflows.retrieval.search_index import Encoders, fit_retriever, one_model
from torchcp.constraints.labels import encode_labels
from torchcp.encoders.names import DEFAULT_ENCODER, STORED
from torchcp.io.collection.corpus import Corpus
from torchcp.io.collection.corpus_files import CorpusFiles
from torchcp.io.collection.encoding import Encoding
from torchcp.io.collection.items import Items
from torchcp.retrieval.evaluation import Evaluation, evaluate_literally, evaluate_vectors
from torchcp.retrieval.shared_space import directions
from torchcp.runtime.devices import Device

TEST_FRACTION = 0.2


@dataclass(frozen=True, eq=False)
class Experiment:
    """Encoded training and test items."""

    train: Corpus
    test: Corpus
    encoders: Encoders
    name: str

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
    def of_benchmark(cls, name: str, named: Encoders, encoding: Encoding, *, show: bool) -> Self:
        """Open ``wikipedia`` or ``pascal``; with ``show``, also find its images and texts."""
        from torchcp.data import PascalSentencesDataModule, WikipediaDataModule  # Lightning.

        module: Any = WikipediaDataModule if name == "wikipedia" else PascalSentencesDataModule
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
        )
        data.prepare_data()
        data.setup()
        shown = None
        if show:
            with suppress(FileNotFoundError):  # With features alone, the page shows ids.
                (raw := module(raw=True)).setup()
                shown = raw.splits["test"]
        train = Corpus.from_split(data.splits["train"], data.classes)
        return cls(
            train, Corpus.from_split(data.splits["test"], data.classes, shown), encoders, name
        )

    def score(
        self, *, seed: int, device: Device, report: Path | None = None
    ) -> tuple[Evaluation, Evaluation | None]:
        """Return the retriever's figures, and the plain cosines' if the sources share a space."""
        retriever = fit_retriever(self.train, self.encoders, seed=seed, device=device)
        vectors = {kind: retriever.embed({kind: x}) for kind, x in self.test.features.items()}
        if report:
            sources = {k: replace(x, vectors=vectors[k]) for k, x in self.test.sources.items()}
            write_report(report, sources, self.test, self.name)
        result = replace(self._evaluate(vectors), params=retriever.settings_)
        return result, self._zero_shot() if retriever.cosine_share_ else None

    def score_literally(self, *, device: Device) -> tuple[Evaluation, Evaluation | None]:
        """Do the same for the paper's recipe as printed."""
        train, test = self.train, self.test
        (shown, hidden), _ = encode_labels(train.image.labels, test.image.labels)
        result = evaluate_literally(train.features, shown, test.features, hidden, device=device)
        return result, self._zero_shot() if one_model(self.encoders) else None

    def _zero_shot(self) -> Evaluation:
        return self._evaluate({kind: directions(x) for kind, x in self.test.features.items()})

    def _evaluate(self, vectors: dict[str, Any]) -> Evaluation:
        return evaluate_vectors(vectors, self.test.relevance(), partners=not self.test.is_labelled)


def encoders_of(corpus: Corpus, named: Encoders) -> Encoders:
    """Return the encoders that a corpus goes through: the named ones, or else the default."""
    return {
        kind: named[kind] or (DEFAULT_ENCODER if items.contents else None)
        for kind, items in corpus.sources.items()
    }


def write_report(path: Path, embedded: dict[str, Items], test: Corpus, name: str) -> None:
    """Write the page for the ``embedded`` items of ``test``, which the fit has not seen."""
    from torchcp.app.pages.retrieval_page import write_evaluation_page  # Loads matplotlib.

    labels = test.relevance()
    sources = {kind: replace(items, labels=labels[kind]) for kind, items in embedded.items()}
    write_evaluation_page(path, sources, name, by_class=test.is_labelled)
