"""Copying photographs into a folder for each name."""

import io
import shutil
from pathlib import PureWindowsPath
from zipfile import ZipFile

import pytest

from torchcp.app.workflows.clustering.folders import check_folders, copy_to_folders, zipped_folders
from torchcp.io.collection.items import Items

NAMES = {
    "../x": "__x",
    "CON": "_CON",
    "nul.txt": "_nul.txt",
    "a/b": "a_b",
    "A\\B": "A_B (2)",
    "/": "_",
    "..": "_ (2)",
    "C:": "C_",
    ".hidden. ": "_hidden_",
    "海" * 120: "海" * 66,
    "Größe, “large”": "Größe, “large”",
}


@pytest.fixture
def items(tmp_path):
    """Files of one name in as many folders, each with its own bytes."""
    ids = [f"{row}/img.JPG" for row in range(len(NAMES))]
    for name in ids:
        (tmp_path / "photos" / name).parent.mkdir(parents=True)
        (tmp_path / "photos" / name).write_text(name)
    return Items(ids, contents=[tmp_path / "photos" / name for name in ids])


def files_in(folder):
    found = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_text() for path in found}


def test_no_name_leads_out_and_the_originals_stay(items, tmp_path):
    before = files_in(tmp_path)
    copy_to_folders(tmp_path / "sorted", items, list(NAMES))
    places = [f"sorted/{folder}/img.JPG" for folder in NAMES.values()]
    assert files_in(tmp_path) == before | dict(zip(places, items.ids, strict=True))
    assert not any(PureWindowsPath(folder).is_reserved() for folder in NAMES.values())


def test_files_of_one_name_are_numbered_and_the_zip_holds_the_same(items, tmp_path):
    names = ["cats"] * len(items)
    copy_to_folders(tmp_path / "sorted", items, names)
    copied = files_in(tmp_path / "sorted")
    assert (copied["cats/img (2).JPG"], len(copied)) == (items.ids[1], len(items))
    with ZipFile(io.BytesIO(b"".join(zipped_folders(items, names)))) as archive:
        assert {name: archive.read(name).decode() for name in archive.namelist()} == copied


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("photos/new", "lies in"),
        ("photos", "lies in"),
        (".", "not an empty"),
        ("a", "not an empty"),
    ],
)
def test_a_folder_that_would_mix_copies_with_other_files_is_refused(
    items, tmp_path, target, message
):
    (tmp_path / "a").touch()
    with pytest.raises(ValueError, match=message):
        check_folders(tmp_path / target, tmp_path / "photos", items)


def test_texts_are_refused(tmp_path):
    with pytest.raises(ValueError, match="holds none"):
        check_folders(tmp_path / "sorted", tmp_path / "a.txt", Items(["0"], contents=["Hello"]))


def test_a_failure_leaves_the_folder_empty_for_the_next_try(items, tmp_path, monkeypatch):
    def copy(original, place):
        if original == items.contents[-1]:
            raise OSError(28, "No space left on device")
        shutil.copy(original, place)

    monkeypatch.setattr("shutil.copy2", copy)
    with pytest.raises(OSError, match="No space"):
        copy_to_folders(tmp_path / "sorted", items, list(NAMES))
    assert list((tmp_path / "sorted").iterdir()) == []
