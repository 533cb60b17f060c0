import numpy as np
import pytest

from torchcp.app.workflows.clustering.names import name_clusters
from torchcp.io import read_labels, write_table

TWO_AND_TWO = np.array([0, 0, 1, 1])


@pytest.mark.parametrize(
    ("texts", "first_words"),
    [
        (["My card is lost", "I LOST my card", "My card's fee", "The fee on my card"], "lost fee"),
        (["Die Karte fehlt", "Karte weg, die alte", "Die Gebühr", "Die Gebühr!"], "karte gebühr"),
        (["где карта", "моя карта", "где возврат", "мой возврат"], "карта возврат"),
        (["我要退款", "退款没到", "我要密码", "密码错了"], "退款 密码"),
        (["l'argent perdu", "mon argent", "la carte", "une carte"], "argent carte"),
        (["मेरा कार्ड", "कार्ड खो", "मेरा पैसा", "पैसा वापस"], "कार्ड पैसा"),
    ],
)
def test_a_name_starts_with_the_word_that_only_its_cluster_has(texts, first_words):
    names = name_clusters(TWO_AND_TWO, {}, texts)
    assert [name.split(", ")[0] for name in names.values()] == first_words.split()


@pytest.mark.parametrize(
    ("texts", "names"),
    [
        (
            "Ich habe das Passwort vergessen|Ich kann das Passwort nicht ändern|"
            "Wo bleibt die Lieferung?|Wann kommt die Lieferung an?",
            ["passwort", "lieferung"],
        ),
        (
            "パスワードを忘れてしまいました|パスワードをなくしてしまいました|"
            "手数料はいくらですか|手数料が高いのですか",
            ["パスワード", "手数料"],
        ),
        ("ฉันทำกระเป๋าหาย|กระเป๋าของผมอยู่ที่ไหน|โทรศัพท์ไม่ทำงาน|อยากได้โทรศัพท์ที่ไม่แพง", ["กระเป๋า", "โทรศัพท์"]),
        (
            "No puedo usar mi tarjeta|No puedo activar mi tarjeta|"
            "Quiero el reembolso de la compra|El reembolso de la tienda",
            ["tarjeta", "reembolso"],
        ),
    ],
)
def test_names_are_whole_words_without_a_languages_fillers(texts, names):
    assert list(name_clusters(TWO_AND_TWO, {}, texts.split("|")).values()) == names


def test_an_english_word_is_not_dropped_as_another_languages_filler():
    texts = ["My bond has not come", "The bond", "Where is the hat?", "I want a hat"]
    assert name_clusters(TWO_AND_TWO, {}, texts)[1] == "hat"


def test_a_word_and_its_plural_take_one_place():
    texts = ["fee fees atm", "fee fees atm", "pin", "pin"]
    assert name_clusters(TWO_AND_TWO, {}, texts)[0] == "fee, atm"


def test_one_cluster_is_named_by_its_commonest_words():
    assert name_clusters(np.zeros(3, int), {}, ["a pin", "new card", "card"])[0].startswith("card")


def test_names_come_back_as_one_label_for_each_cluster(tmp_path):
    texts = ["refund", "Refund", "nan", "123 :-)", "null", "refund", "?"]
    clusters = np.array([0, 1, 2, 3, 5, 6, 9])
    names = name_clusters(clusters, {6: "REFUND", 9: "Cluster 3"}, texts)
    assert (names[6], names[9], names[5]) == ("REFUND", "Cluster 3", "cluster 5")
    write_table(tmp_path / "t.csv", ["id", "label"], enumerate(names.values()))
    assert len(set(read_labels(tmp_path / "t.csv", 7)) - {None}) == 7
