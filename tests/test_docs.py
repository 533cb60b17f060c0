"""The README and the manual: their examples run, and their links lead somewhere."""

import os
import re
import shutil
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt

from tests.encoders.tiny import save_clip
from tests.manual import run_block, write_examples
from torchcp.encoders import load_encoder
from torchcp.io.collection import encoding

ROOT = Path(__file__).resolve().parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def blocks(page):
    """Yield each block's language, its code numbered as in the page, and what it needs."""
    lines = ["", *page.read_text(encoding="utf-8").splitlines()]
    for token in tokens(page):
        if token.type == "fence" and (language := token.info.partition(" ")[0]) in ("python", "sh"):
            fence = token.map[0]
            marker = re.search(r"<!--\s*needs:(.*?)-->", lines[fence])
            needs = marker[1].replace(",", " ").split() if marker else []
            yield language, "\n" * (fence + 1) + token.content, needs


# The walk-through has a test of its own, which also compares what it prints.
WITH_EXAMPLES = [page for page in PAGES if any(blocks(page)) and page.name != "walkthrough.md"]


def available(need):
    if need == "hub":
        return find_spec("transformers") is not None
    return (Path(os.environ["TORCHCP_DATA"]) / need).exists()


def links(page):
    for token in tokens(page):
        for child in token.children or ():
            if child.type in ("link_open", "image"):
                yield child.attrs.get("href") or child.attrs["src"]


def anchors(page):
    """Return the names that GitHub gives to the page's headings."""
    found = tokens(page)
    titles = [found[i + 1].content for i, token in enumerate(found) if token.type == "heading_open"]
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


def resolves(page, link):
    parts = urlsplit(link)
    if parts.scheme or parts.netloc:
        return True
    target = page.parent / unquote(parts.path) if parts.path else page
    if parts.fragment and target.suffix == ".md" and target.exists():
        return unquote(parts.fragment) in anchors(target)
    return target.exists()


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    write_examples(folder := tmp_path_factory.mktemp("examples"))
    return folder


@pytest.fixture(scope="module")
def load_tiny(tmp_path_factory):
    clip = save_clip(tmp_path_factory.mktemp("clip"))
    return cache(lambda name, modality, **options: load_encoder(clip, modality, **options))


@pytest.fixture
def data(tmp_path_factory, monkeypatch):
    """A ``$TORCHCP_DATA`` that examples may write to, with links to the real data sets."""
    folder = tmp_path_factory.mktemp("data")
    if root := os.environ.get("TORCHCP_DATA"):
        for path in Path(root).expanduser().resolve().iterdir():
            if path.name == "embeddings":
                shutil.copytree(path, folder / path.name, copy_function=shutil.copyfile)
                (folder / path.name).chmod(0o755)
            else:
                (folder / path.name).symlink_to(path)
    monkeypatch.setenv("TORCHCP_DATA", str(folder))


@pytest.mark.usefixtures("data")
@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_examples_run(page, examples, load_tiny, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(examples, tmp_path, dirs_exist_ok=True))
    namespace, missing = {}, set()
    for language, code, needs in blocks(page):
        if lacking := {need for need in needs if not available(need)}:
            missing |= lacking
        elif language == "python":
            # A block runs alone, unless its first line says what it follows.
            if not code.lstrip().startswith("# Continues"):
                namespace = {"__name__": "__main__"}
            exec(compile(code, str(page), "exec"), namespace)
        else:
            with monkeypatch.context() as patch:
                if "hub" not in needs:
                    patch.setattr(encoding, "load_encoder", load_tiny)
                missing |= run_block(code)
    if missing:
        pytest.skip(f"ran every example but those that need {', '.join(sorted(missing))}")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    assert [link for link in links(page) if not resolves(page, link)] == []


def test_the_map_of_the_code_names_only_what_exists():
    named = re.findall(r"`([\w/]+(?:\.py|/))`", (ROOT / "docs/code.md").read_text(encoding="utf-8"))
    assert len(named) > 30
    lost = [x for x in named if not (ROOT / x).exists() and not any(ROOT.glob(f"torchcp/**/{x}"))]
    assert lost == []
