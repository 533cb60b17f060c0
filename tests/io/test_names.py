"""Files of class names, as people save them."""

import pytest

from torchcp.io import write_table
from torchcp.io.readers.names import read_names

pytestmark = pytest.mark.filterwarnings("ignore:.*(not UTF-8|column names)")

PLAIN = {"cat": "", "Köln, Dom": "", "label": ""}
DESCRIBED = {"cat": "a small pet, furry", "dog": "", "sea": "waves"}


def read(tmp_path, name, text, encoding="utf-8"):
    (tmp_path / name).write_bytes(text.encode(encoding))
    return read_names(tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("n.txt", "cat\nKöln, Dom\nlabel"),
        ("n.txt", "\r\nNames\r\n cat \r\nKöln, Dom\r\nlabel\r\n\r\n"),
        ("n.txt", "- cat\n- Köln, Dom\n- label\n"),
        ("n.txt", "1. cat\n2. Köln, Dom\n3. label\n"),
        ("n.csv", 'cat\n"Köln, Dom"\nlabel\n'),
        ("n.csv", "Our classes\n\nCategory\ncat\nKöln, Dom\nlabel\n"),
        ("n.csv", "label;name;owner\n0;cat;Al\n1;Köln, Dom;Bo\n2;label;Al\n"),
    ],
)
def test_names_alone(tmp_path, name, text, encoding):
    assert read(tmp_path, name, text, encoding) == PLAIN


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("n.txt", "cat:\xa0a small\xa0pet, furry\ndog\nsea\twaves\n"),
        ("n.txt", 'name,description\ncat,"a small pet, furry"\ndog,\nsea,waves\n'),
        ("n.csv", "1;cat;a small pet, furry\n2;dog;\n3;sea;waves\n"),
        ("n.tsv", "Pets\nDescription\tAnimal\na small pet, furry\tcat\n\tdog\nwaves\tsea\n"),
    ],
)
def test_names_with_descriptions(tmp_path, name, text):
    assert read(tmp_path, name, text) == DESCRIBED


def test_a_first_name_that_is_taken_for_a_header_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="line 1 was read as column names: 'Tag'"):
        assert list(read(tmp_path, "n.txt", "Tag\nNacht\nAbend\n")) == ["Nacht", "Abend"]


@pytest.mark.parametrize("suffix", ["xlsx", "json", "parquet"])
def test_other_formats(tmp_path, suffix):
    write_table(tmp_path / f"n.{suffix}", ["class", "description"], DESCRIBED.items())
    assert read_names(tmp_path / f"n.{suffix}") == DESCRIBED


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("n.txt", "cat\ndog\n\nCat\n", "line 4: 'Cat' is on line 1 too"),
        ("n.csv", "name,description\ncat,pet\n,waves\n", "line 3: the name is blank"),
        ("n.txt", "cat\ndog\n?\n", r"line 3: '\?' is no name"),
        ("n.txt", "cat, dog, sea\n", "two or more names, one on each line"),
        ("n.txt", "\n", "two or more names|empty"),
        ("n.csv", "name\n", "two or more names"),
    ],
)
def test_faults_are_named(tmp_path, name, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, name, text)
