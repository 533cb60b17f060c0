"""A name for every cluster: the user's label, or else the words that set its texts apart."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, count

import numpy as np
import regex
from scipy.sparse import csr_array

from torchcp.formats.io.decoding import folded

_WORDS_IN_A_NAME = 3
_LONGEST_WORD = 30
_STEM = 7  # Letters: enough to join "currency" and "currencies", and not "transfer" and "transit".
# Scripts that put no spaces between words are cut into overlapping pairs of letters.
_UNSPACED = r"\p{Han}\p{Hiragana}\p{Katakana}ー\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}"
_WORD = regex.compile(
    rf"(?V1)([{_UNSPACED}]+)|[\p{{L}}--[{_UNSPACED}]][[\p{{L}}\p{{M}}\p{{N}}'’]--[{_UNSPACED}]]*"
)
# Words that say nothing of a topic, yet may be common in one cluster. In other languages the score
# alone keeps such words down. scikit-learn's list would drop "bill", "amount" and "top".
_FILLER = """
a about after all also am an and any are as at be because been before being but by can can't cannot
could did didn't do does doesn't don't for from get got had has hasn't have haven't he hello help
her here hi him his how i i'd i'll i'm i've if in into is isn't it it's its just know like may me
might my na nan need no not null of on or our please she should so some tell than thank thanks that
the their them then there these they this those to too us very want was wasn't we were what what's
when where which who why will with won't would you your
"""
_IGNORED = frozenset(_FILLER.split())


class Words:
    """Which text holds which word. Finding that is the slow part of naming, so it can be kept."""

    def __init__(self, texts: Sequence[str]) -> None:
        vocabulary: dict[str, int] = {}
        held = [[vocabulary.setdefault(w, len(vocabulary)) for w in _words(text)] for text in texts]
        self.spelling, self.per_text = list(vocabulary), np.array(list(map(len, held)), dtype=int)
        self.columns = np.fromiter(chain.from_iterable(held), dtype=int)

    def __len__(self) -> int:
        return len(self.per_text)


def name_clusters(
    clusters: np.ndarray, given: Mapping[int, str], texts: Sequence[str] | Words = ()
) -> dict[int, str]:
    """Return a name for each cluster's number. No two are alike, so they can serve as labels.

    Args:
        clusters: Each item's cluster.
        given: The labels of the clusters that have one.
        texts: Each item's text, if the items are texts.

    Example:
        >>> texts = ["Card lost", "I lost it", "A refund?", "Refund, please", "Hello"]
        >>> name_clusters(np.array([0, 0, 1, 1, 3]), {1: "Money back"}, texts)
        {0: 'lost', 1: 'Money back', 3: 'cluster 3'}
    """
    numbers, sizes = np.unique(clusters, return_counts=True)
    words = telling_words(clusters, texts) if texts else {}
    names, taken = {}, set()
    by_size = numbers[np.argsort(-sizes, kind="stable")].tolist()
    for number in sorted(by_size, key=lambda number: number not in given):
        name = given.get(number) or ", ".join(words.get(number, ())) or f"cluster {number}"
        names[number] = next(each for each in _variants(name) if folded(each) not in taken)
        taken.add(folded(names[number]))
    return dict(sorted(names.items()))


def telling_words(clusters: np.ndarray, texts: Sequence[str] | Words) -> dict[int, list[str]]:
    """Return each cluster's words with the highest p log(p / q), best first.

    p is the share of the cluster's texts that hold the word, and q the share of all texts.
    """
    held = texts if isinstance(texts, Words) else Words(texts)
    columns, spelling = held.columns, held.spelling
    numbers, place, sizes = np.unique(clusters, return_inverse=True, return_counts=True)
    rows = np.repeat(place, held.per_text)
    shape = len(numbers), len(spelling)
    counts = csr_array((np.ones(len(columns)), (rows, columns)), shape=shape)
    overall, found = counts.sum(axis=0) / len(texts), {}
    for at, number in enumerate(numbers.tolist()):
        own = slice(*counts.indptr[at : at + 2])
        words, share = counts.indices[own], counts.data[own] / sizes[at]
        score = share * np.log(share / overall[words])
        # A word of a single text is an accident, unless the cluster's texts share none.
        telling, shared = score >= 0, counts.data[own] > 1
        telling &= shared | ~(telling & shared).any()
        ranked = words[telling][np.lexsort((-share[telling], -score[telling]))]
        found[number] = _distinct(spelling[word] for word in ranked)
    return found


def _words(text: str) -> list[str]:
    found = []
    for match in _WORD.finditer(text.lower().replace("’", "'")):
        if match[1]:
            letters = regex.findall(r"\X", match[1])
            found += ["".join(letters[at : at + 2]) for at in range(max(len(letters) - 1, 1))]
        elif 1 < len(word := match[0].rstrip("'")) <= _LONGEST_WORD and word not in _IGNORED:
            found.append(word)
    return list(dict.fromkeys(found))


def _distinct(ranked: Iterator[str]) -> list[str]:
    """Take the first few words, without one that looks like a form of an earlier one."""
    chosen: list[str] = []
    for word in ranked:
        if not any(word.startswith(other[:_STEM]) or other.startswith(word) for other in chosen):
            chosen.append(word)
        if len(chosen) == _WORDS_IN_A_NAME:
            break
    return chosen


def _variants(name: str) -> Iterator[str]:
    yield name
    yield from (f"{name} ({number})" for number in count(2))
