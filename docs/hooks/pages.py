"""The site's pages that are not files under docs/: the repository's own, and the API reference."""

import inspect
import re
from importlib import import_module
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[2]
TOP_LEVEL = {page.name: page.name for page in ROOT.glob("*.md")} | {"README.md": "index.md"}
PACKAGES = ["", ".tasks", ".data", ".data.readers", ".encoders", ".report"]
LINK = re.compile(r"\[([^\]]*)\]\((?!\w+:|#)([^)]+)\)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {page: _top_level(name) for name, page in TOP_LEVEL.items()}
    pages |= {f"reference/torchcp{name}.md": _reference(f"torchcp{name}") for name in PACKAGES}
    for page, content in pages.items():
        files.append(File.generated(config, page, content=content))
    return files


def _top_level(name: str) -> str:
    return LINK.sub(_from_docs, (ROOT / name).read_text(encoding="utf-8"))


def _from_docs(link: re.Match[str]) -> str:
    """Make a link from the repository's root start at docs/. One that leaves it names its path."""
    text, target = link.groups()
    if target.startswith("docs/") or target in TOP_LEVEL:
        return f"[{text}]({TOP_LEVEL.get(target, target.removeprefix('docs/'))})"
    return f"{text} (`{target}`)"


def _reference(package: str) -> str:
    module = import_module(package)
    names = [name for name in module.__all__ if not inspect.ismodule(getattr(module, name))]
    entries = [f"::: {package}.{name}" for name in sorted(names, key=str.lower)]
    for base in _bases_with_options([getattr(module, name) for name in names]):
        options = f"    options: {{ heading: Options of {base.__name__}, members: false }}"
        entries.append(f"::: {base.__module__}.{base.__name__}\n{options}")
    return "\n\n".join([f"# {package}", *entries])


def _bases_with_options(public: list[object]) -> list[type]:
    """Return the classes that are not exported, but describe what ``**options`` may hold."""
    bases = dict.fromkeys(base for each in public for base in getattr(each, "__mro__", ()))
    ours = [base for base in bases if base.__module__.startswith("torchcp") and base not in public]
    return [base for base in ours if "Args:" in (base.__doc__ or "")]
