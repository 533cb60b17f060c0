"""What a version of torchcp offers to programs: names, arguments, members and flags."""

import argparse
import inspect
import re
from importlib import import_module

PACKAGES = ["torchcp", *(f"torchcp.{name}" for name in ("data", "data.readers", "encoders"))]
PACKAGES += ["torchcp.tasks", "torchcp.report"]


def public_names():
    """Yield the import path of each exported class, function and constant."""
    for package in PACKAGES:
        module = import_module(package)
        for name in module.__all__:
            if not inspect.ismodule(getattr(module, name)):
                yield f"{package}.{name}"


def resolve(path):
    package, _, name = path.rpartition(".")
    return getattr(import_module(package), name)


def arguments(function):
    """Return the names that can be given by position, by keyword, and that must be given."""
    parameters = [
        each for each in inspect.signature(function).parameters.values() if each.name != "self"
    ]
    named = [
        each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]
    return {
        "positional": [each.name for each in named if each.kind != each.KEYWORD_ONLY],
        "keyword": [each.name for each in named if each.kind != each.POSITIONAL_ONLY],
        "required": [each.name for each in named if each.default is each.empty],
    }


def constructor(cls):
    """The same for a class, with the keywords that ``**options`` hands to its bases."""
    found = arguments(cls)
    chain = [vars(base)["__init__"] for base in own_classes(cls) if "__init__" in vars(base)]
    for child, parent in zip(chain, chain[1:], strict=False):  # noqa: RUF007
        if not inspect.getfullargspec(inspect.unwrap(child)).varkw:
            break
        found["keyword"] += [x for x in arguments(parent)["keyword"] if x not in found["keyword"]]
    return found


def own_classes(cls):
    return [base for base in cls.__mro__ if base.__module__.startswith("torchcp")]


def describe(thing):
    """Return the arguments of a function, or of a class and its members; ``None`` for a value."""
    if not inspect.isclass(thing):
        return {"": arguments(thing) if inspect.isroutine(thing) else None}
    found = {"": None if issubclass(thing, BaseException) else constructor(thing)}
    for name in {name for base in own_classes(thing) for name in vars(base)}:
        if not name.startswith("_"):
            member = getattr(thing, name)
            found[name] = arguments(member) if callable(member) else None
    return dict(sorted(found.items()))


def documented(thing, manual):
    """Leave out the members that neither the manual nor the class's docstring names."""
    text = manual + "".join(base.__doc__ or "" for base in getattr(thing, "__mro__", ())[:2])
    return {
        name: found
        for name, found in describe(thing).items()
        if name in ("", "forward") or re.search(rf"[`.]{name}\b", text)
        if name != "entries"  # The manual names it as an example of what may change.
    }


def commands():
    """Return each command's positional arguments, flags with their choices, and needed flags."""
    from torchcp.app.cli.main import build_parser

    (chooser,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: {
            "positional": sum(not action.option_strings for action in parser._actions),
            "flags": {
                flag: action.choices and list(action.choices)
                for action in parser._actions
                for flag in action.option_strings
            },
            "required": [a.option_strings[-1] for a in parser._actions if _is_needed_flag(a)],
        }
        for name, parser in chooser.choices.items()
    }


def _is_needed_flag(action):
    return action.required and action.option_strings
