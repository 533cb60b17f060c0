"""The words of some texts that may say what they are about, in any language."""

from collections import Counter
from collections.abc import Sequence
from itertools import chain

import numpy as np
import regex
import stopwordsiso
from icu4py.breakers import WordBreaker

_LONGEST_WORD = 30
_LANGUAGE_SHARE = (
    0.04  # Of all words. A language's own stop words are a third or more of its texts.
)
# Hiragana alone spells Japanese particles and endings, which the breaker parts from their stems.
_WORD = regex.compile(r"(?!\p{Hiragana}+$)\p{L}[\p{L}\p{M}\p{N}']+")
_ELISION = regex.compile(r"\b(?:[cdjlmnst]|qu|[dns][ae]ll|all|un)'(?=\p{L}{2})")  # As in l'argent.
# The published lists for English would drop "bill", "amount" and "top".
_ENGLISH = """
a about after all also am an and any are as at be because been before being but by can can't cannot
could did didn't do does doesn't don't for from get got had has hasn't have haven't he hello help
her here hi him his how i i'd i'll i'm i've if in into is isn't it it's its just know like may me
might my na nan need no not null of on or our please she should so some tell than thank thanks that
the their them then there these they this those to too us very want was wasn't we were what what's
when where which who why will with won't would you your
"""


class Words:
    """Which text holds which word. Finding that is the slow part of naming, so it can be kept."""

    def __init__(self, texts: Sequence[str]) -> None:
        found = list(map(_words, texts))
        ignored = _stop_words(Counter(chain.from_iterable(found)))
        vocabulary: dict[str, int] = {}
        held = [
            [vocabulary.setdefault(word, len(vocabulary)) for word in words if word not in ignored]
            for words in found
        ]
        self.spelling, self.per_text = list(vocabulary), np.array(list(map(len, held)), dtype=int)
        self.columns = np.fromiter(chain.from_iterable(held), dtype=int)

    def __len__(self) -> int:
        return len(self.per_text)


def _words(text: str) -> list[str]:
    """Return each word once. ICU has dictionaries for the scripts that put no spaces between."""
    text = _ELISION.sub("", text.lower().replace("’", "'").replace("_", " "))
    pieces = dict.fromkeys(WordBreaker(text.encode(errors="replace").decode(), ""))
    return [word for word in pieces if len(word) <= _LONGEST_WORD and _WORD.fullmatch(word)]


def _stop_words(counts: Counter[str]) -> set[str]:
    """Return those of English, and of each language whose list explains enough of what is left."""
    ignored = set(_ENGLISH.split())
    lists = [stopwordsiso.stopwords(code) for code in sorted(stopwordsiso.langs() - {"en"})]

    def explained(words: set[str]) -> int:
        found = sorted(counts[word] for word in words - ignored)
        return sum(found[:-1])  # One word may be a topic here and a filler elsewhere, as "hat" is.

    while explained(best := max(lists, key=explained)) > _LANGUAGE_SHARE * counts.total():
        ignored |= best
    return ignored
