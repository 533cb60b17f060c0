import unicodedata

import pytest

from torchcp.io import read_labels, read_pairs

IDS = ["cats/Tom.jpg", "cats/1.jpg", "dogs/1.jpg", "dogs/Rex.jpg", "007"]


@pytest.mark.parametrize(
    ("must", "cannot"),
    [
        ("must", "cannot"),
        ("Must-Link", "cannot_link"),
        ("ML", "cl"),
        ("+1", "−1"),
        ("1.0", "-1.0"),
        ("SAME", "Different"),
        ("TRUE", "FALSE"),
        ("ｍｕｓｔ", "－１"),
    ],
)
def test_spellings_of_a_link(file, must, cannot):
    pairs = read_pairs(file(f"0,1,{must}\n1,2,{cannot}\n"), 3)
    assert (pairs.must_link.tolist(), pairs.cannot_link.tolist()) == ([[0, 1]], [[1, 2]])


@pytest.mark.parametrize(
    "text",
    [
        "link,weight,x,y\nmust,0.5,0,1\ncannot,,1,2\n",
        ",a,b,link,weight\n0,0,1,1,0.5\n1,1,2,-1,1\n",
        "a,b,verdict,confidence,notes\n0,1,same,50%,hard\n1,2,different,100%,\n",
        "0 1 must 0.5\n1  2 cannot\n",
        "a,b,link,weight\n0,1,ML,.5\na,b,link,weight\n1,2,CL,1\n",
    ],
)
def test_layouts(file, text):
    pairs = read_pairs(file(text), 3)
    assert [part.tolist() for part in pairs] == [[[0, 1]], [[1, 2]], [0.5], [1.0]]


def test_a_header_alone_is_no_pairs(file):
    with pytest.warns(UserWarning, match="t.csv holds no pairs"):
        assert read_pairs(file("a,b,link\n"), 3).must_link.shape == (0, 2)


def test_items_may_be_called_what_the_columns_are(file):
    assert read_pairs(file("a,b,link\nb,a,must\n"), ["a", "b"]).must_link.tolist() == [[1, 0]]


@pytest.mark.parametrize("name", ["Tom.jpg", "tom", "CATS\\Tom.JPG", "/home/me/pets/cats/Tom.jpg"])
def test_ways_to_name_a_file(file, name):
    assert read_pairs(file(f"{name},dogs/1.jpg,must\n"), IDS).must_link.tolist() == [[0, 2]]


def test_exact_ids_win_and_accents_may_be_decomposed(file):
    ids = ["a", "A", unicodedata.normalize("NFD", "é")]
    assert read_pairs(file("A,é,must\n"), ids).must_link.tolist() == [[1, 2]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "encoding"), [("Łódź", "cp1250"), ("кот", "cp1251"), ("写真", "cp932")]
)
def test_the_ids_tell_the_code_page(file, name, encoding):
    path = file(f"{name},x,must\n", encoding=encoding)
    assert read_pairs(path, ["x", name]).must_link.tolist() == [[1, 0]]


@pytest.mark.parametrize(
    ("text", "items", "message"),
    [
        ("a,b,link\n\ntom,dogs/Rez.jpg,must", IDS, "line 3: no item .*nearest is 'dogs/Rex.jpg'"),
        ("x,y,must\ntom,rex,must", IDS, "line 1: no item has the id 'x'"),
        ("tom,rex,mustt\ntom,007,must", IDS, "line 1: 'mustt' is no link"),
        ("tom,1.jpg,must", IDS, "line 1: '1.jpg' may be 'cats/1.jpg' or 'dogs/1.jpg'"),
        ("tom,7,must", IDS, "line 1: .*lost its zeros"),
        (
            "tom,rex,must\nrex,tom,cannot",
            IDS,
            "line 2: 'cats/Tom.jpg' and 'dogs/Rex.jpg' .* line 1",
        ),
        ("tom,tom,cannot", IDS, "line 1: a cannot-link parts 'cats/Tom.jpg' from itself"),
        ("1,2,must\n2,3,cannot", 3, "line 2: .*seem to start at 1"),
        ("0,1,must\n2,3,cannot", 3, "line 2: there is no row '3'"),
        ("0,1,must\n-1,2,must", 3, "line 2: there is no row '-1'"),
        ("0,1,must\n1.5,2,must", 3, "line 2: there is no row '1.5'"),
        ("0,1,must\n,2,must", 3, "line 2: column 1 is empty"),
        ("a,b,link\n0,1,1\n1,2,0", 3, "line 3: '0' is no link"),
        ("0,1,must,2", 3, "line 1: the weight 2 is not between 0 and 1"),
        ("0,1,must,high", 3, "line 1: column 4 holds 'high'"),
        ("0,1\n1,2", 3, "line 1: a pair needs three columns"),
        ('0,1,must\n"1,2,must\n0,2,must', 3, "line 2: a quote"),
        ("a,b,link\n0,1,must,0.5\n1,2,must", 3, "line 2: 4 cells stand under 3"),
    ],
)
def test_faulty_pairs_are_refused_by_line(file, text, items, message):
    with pytest.raises(ValueError, match=f"t.csv, {message}"):
        read_pairs(file(text), items)


def test_an_unused_column_of_numbers_is_mentioned(file):
    with pytest.warns(UserWarning, match="column 'sure' is not used"):
        read_pairs(file("a,b,link,sure\n0,1,must,0.5\n"), 2)


@pytest.mark.parametrize(
    "text",
    [
        "label\ncat\n?\ndog\n",
        "cat\n-1\ndog\n",
        "row,class\n2,dog\n0,cat\n1,\n",
        "label,id\ncat,0\ndog,2\ncat,0\n",
        "u,v,label\n0.5,1.5,cat\n0.1,0.2,\n2.5,3.5,dog\n",
    ],
)
def test_layouts_of_labels(file, text):
    assert read_labels(file(text), 3) == ["cat", None, "dog"]


def test_labels_that_may_mean_something_else_are_mentioned(file):
    with pytest.warns(UserWarning, match="was read as") as caught:
        assert read_labels(file("0,Cat\n1,cat\n2,NA\n"), 3) == ["Cat", "Cat", None]
    assert len(caught) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tom,cat\nrex,dog\nTom.jpg,dog", "line 3: 'cats/Tom.jpg' has another label on line 1"),
        ("tim,cat\nrex,dog\n007,cat", "line 1: no item has the id 'tim'"),
        ("id,label\ntim,cat\nrex,dog", "line 2: no item has the id 'tim'"),
        ("cat\ndog", "has 2 labels for 5 items"),
    ],
)
def test_faulty_labels_are_refused(file, text, message):
    with pytest.raises(ValueError, match=message):
        read_labels(file(text), IDS)
