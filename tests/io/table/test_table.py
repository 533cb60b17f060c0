import zipfile

import numpy as np
import pytest
from openpyxl import Workbook, load_workbook

from torchcp.io import read_sheet, read_texts, write_table
from torchcp.io.readers.image_text import read_image_text
from torchcp.io.table.table import read_table
from torchcp.runtime import file_sizes


def test_rows_keep_their_lines(file):
    table = read_table(file('Title\n\nid,text\na,"two\nlines"\n,\nb,x\n'))
    assert table.header == ["id", "text"]
    assert table.rows == [(4, ["a", "two\nlines"]), (7, ["b", "x"])]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Größe und Maß, à côté", "cp1252"),
        ("Собака спит на диване, а кошка смотрит в окно и ждёт хозяина", "cp1251"),
        ("犬がソファーの上で寝ています。猫は窓の外を見ています。", "cp932"),
    ],
)
def test_a_guessed_code_page_is_mentioned(file, text, encoding):
    with pytest.warns(UserWarning, match=f"read as {encoding}, in which line 2"):
        assert read_texts(file(f"plain\n{text}", "t.txt", encoding)).texts == ["plain", text]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (b"\xff\xd8\xff\xe0\x00\x10JFIF\x00\x01\x01\x00\x00\x01", "not a text file"),
        (b"\xd0\xcf\x11\xe0rest", "damaged, locked or no workbook"),
        (b"PK\x03\x04rest", "damaged or cut short"),
        (b"a,caf\xc3\xa9\nb,caf\xe9\n", "line 2: the text is damaged or mixes encodings"),
    ],
)
def test_what_is_no_table_is_refused(tmp_path, data, message):
    (tmp_path / "t.csv").write_bytes(data)
    with pytest.raises(ValueError, match=message):
        read_texts(tmp_path / "t.csv")


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "t.csv").open("wb") as sparse:
        sparse.truncate(file_sizes.MAX_TEXT_BYTES + 1_000_000)
    with pytest.raises(ValueError, match=r"holds 501 MB.*limit .* 500 MB"):
        read_table(tmp_path / "t.csv")


def test_an_archive_counts_by_its_unpacked_size(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "t.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", bytes(3_000_000))
    with pytest.raises(ValueError, match="holds 3 MB"):
        file_sizes.check_file(path, 1_000_000)


def test_a_workbook_is_read_as_it_is_shown(tmp_path):
    book = Workbook()
    book.active.append(["A cover sheet"])
    sheet = book.create_sheet("Data")
    sheet.append([7, 2.0, 0.25, True])
    sheet.append(["a", "b"])
    sheet["A1"].number_format = "000"
    book.create_sheet("Notes").append(["more"])
    book.save(tmp_path / "t.xlsx")
    with pytest.warns(UserWarning, match="'Data' was read, not"):
        assert read_table(tmp_path / "t.xlsx").rows[0] == (1, ["007", "2", "0.25", "True"])


def test_a_written_workbook_keeps_ids_as_text(tmp_path):
    write_table(tmp_path / "t.xlsx", ["id", "cluster"], [("=1+1", 0), ("007", 1)])
    cells = load_workbook(tmp_path / "t.xlsx").active["A"]
    assert [(cell.value, cell.data_type) for cell in cells[1:]] == [("=1+1", "s"), ("007", "s")]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("t.txt", "a dog, asleep\n\n a cat \n"),
        ("t.csv", "text\na dog, asleep\na cat\n"),
        ("t.csv", '"a dog, asleep"\na cat\n'),
        ("t.csv", 'year,caption\n2001,"a dog, asleep"\n2002,a cat\n'),
    ],
)
def test_texts_without_ids(file, name, text):
    assert read_texts(file(text, name)) == (None, ["a dog, asleep", "a cat"])
    assert read_sheet(file(text, name)).values is None


def test_features_are_not_taken_for_texts(file, tmp_path):
    np.savetxt(tmp_path / "x.txt", np.eye(3))
    assert read_sheet(tmp_path / "x.txt").texts is None
    assert read_sheet(file("id;u;v\na;0,5;1\nb;2;3\n")).texts is None


def test_a_sentence_with_numbers_is_a_text(file):
    assert read_sheet(file("a Boeing 747\nroom 12 or 14\n", "t.txt")).values is None


def test_a_folder_of_texts(file, tmp_path):
    for name in ("b/2.txt", "a/1txt", ".hidden/3.txt", "a/notes.md"):
        file(f"About\n{name}\n", name)
    assert read_texts(tmp_path) == (["a/1txt", "b/2.txt"], ["About a/1txt", "About b/2.txt"])


def test_a_collection_finds_images_in_subfolders(file):
    image = file("", "photos/Tom.jpg")
    table = file("caption,file\na cat,tom.JPG\nno picture,\n,photos\\Tom.jpg\n")
    assert read_image_text(table)[:3] == (
        [image, None, image],
        ["a cat", "no picture", None],
        [None] * 3,
    )
    with pytest.raises(ValueError, match=r"line 3: no item has the id 'rex\.jpg'"):
        read_image_text(file("image,text\nTom.jpg,a cat\nrex.jpg,a dog\n"))


def test_a_collections_columns_are_guessed_or_named(file):
    image = file("", "Tom.jpg")
    table = file("Nr,Foto,Bildtext,Art\n1,Tom.jpg,Eine Katze am Fenster,Katze\n")
    assert read_image_text(table)[:3] == ([image], ["Eine Katze am Fenster"], [None])
    named = read_image_text(table, id_column="Foto", text_column="Art", label_column="Nr")
    assert named[:3] == ([image], ["Katze"], ["1"])
