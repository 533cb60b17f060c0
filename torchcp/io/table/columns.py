"""What people call their columns, the likeliest name first."""

import re
import unicodedata
from collections.abc import Collection, Iterable

from torchcp.data.decoding import folded
from torchcp.io.table.naming import FreeNames


def plain(word: str) -> str:
    """Drop case, accents, spaces and punctuation.

    Example:
        >>> plain(" Must-Link"), plain("File_name"), plain("Catégorie")
        ('mustlink', 'filename', 'categorie')
    """
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFD", folded(word)))


def names(listing: str) -> tuple[str, ...]:
    """Return the plain form of each word in ``listing``."""
    return tuple(map(plain, listing.split()))


FILE = names("file filename filepath path")
IMAGE = (*names("image imagepath imagefile imagename img photo picture"), *FILE)
ID = (*names("id ids name item key sample"), *IMAGE, *names("index idx row"))
TEXT = names(
    "text texts caption captions sentence description document content body abstract review query"
)
MESSAGE = names(
    "message messages question request complaint feedback utterance tweet headline inquiry "
    "enquiry nachricht beschreibung anfrage anliegen frage inhalt texte demande texto mensaje "
    "descripción consulta pregunta mensagem descrição testo messaggio descrizione tekst bericht "
    "omschrijving meddelande melding besked viesti wiadomość treść opis zpráva üzenet mesaj metin "
    "текст сообщение описание обращение повідомлення μήνυμα رسالة الرسالة הודעה संदेश "
    "本文 内容 テキスト メッセージ 問い合わせ内容 消息 文本 留言 描述 내용 메시지"
)
SUBJECT = names(
    "subject title summary shortdescription betreff titel zusammenfassung objet sujet titre asunto "
    "título assunto oggetto titolo onderwerp ämne emne aihe temat tytuł předmět konu тема "
    "заголовок 件名 タイトル 主题 标题 제목"
)
CARRIER = names("ticket case issue email mail message review post conversation")  # Of a subject.
REMARK = (*SUBJECT, *names("comment comments notes kommentar commentaire comentario"))
REPLY = names(
    "reply answer response resolution solution antwort lösung réponse respuesta resposta risposta "
    "antwoord svar odpowiedź ответ 回答 返信 回复 답변"
)
DETAIL = names(
    "customer client agent user author owner assignee email status priority channel city "
    "country address date created kunde kunden bearbeiter datum cliente fecha klant "
    "клиент дата 顧客 客户 고객"
)
CLASS = names(
    "label labels class category cluster group target kategorie klasse gruppe "
    "catégorie classe groupe étiquette categoría clase grupo etiqueta gruppo groep "
    "kategoria kategori категория класс группа метка カテゴリ カテゴリー 分類 ラベル 类别 分类 "
    "标签 분류 카테고리"
)
LABEL = (*CLASS, *names("intent topic tag thema"))  # Over numbers, these may well be features.
MEASURE = names("year day time step age price amount income count size x y t jahr année año")
LINK = names("link linktype constraint relation type kind same label")
WEIGHT = names("weight confidence strength certainty w")
VECTOR = names("features embedding embeddings emb vector vectors x")
RESULTS = ("cluster", "name", "confidence")  # What a run adds to a table.

_KNOWN = {*ID, *TEXT, *MESSAGE, *REMARK, *LABEL, *LINK, *WEIGHT}
_NUMBER = names("no nr num number nummer numéro nro ref reference code key uuid номер код")
_NUMBER_ENDING = re.compile(r"(#|№|n°|nummer|nr\.|numarası|番号|编号|編號|单号|번호)$|^(#|№|n°)")


def distinct_names(header: Iterable[str]) -> list[str]:
    """Number the names that repeat.

    Example:
        >>> distinct_names(["Note", "id", "Note", "Note (2)"])
        ['Note', 'id', 'Note (2)', 'Note (2) (2)']
    """
    return list(map(FreeNames(), header))


def is_known_name(cell: str) -> bool:
    """Tell whether a cell is a name that some reader looks for."""
    return len(cell) < 30 and plain(cell) in _KNOWN


def words_of(name: str) -> list[str]:
    """Return the plain words of a column's name.

    Example:
        >>> words_of("TicketNo."), words_of("agent_reply")
        (['ticket', 'no'], ['agent', 'reply'])
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[\s_./:()-]", " ", name)
    return [word for word in names(spaced) if word]


def has_word(name: str, among: Collection[str]) -> bool:
    """Tell whether a column's name, or a word of it, is ``among`` some plain names."""
    return any(word in among for word in (plain(name), *words_of(name)))


def is_id_name(cell: str) -> bool:
    """Tell whether a column's name ends in the word id, as ``sample_id`` and ``docId`` do."""
    return bool(re.search(r"[\W_](?i:id)$|[a-z]I[dD]$", cell))


def is_serial_name(cell: str) -> bool:
    """Tell a name such as ``Ticket No``, ``Kundennummer`` or ``Case #``, over serial numbers."""
    ending = _NUMBER_ENDING.search(cell.casefold())
    return bool(ending) or is_id_name(cell) or not set(words_of(cell)[-1:]).isdisjoint(_NUMBER)


def may_be_serial_name(cell: str) -> bool:
    """Tell also ``Número de cliente``, which only its cells set apart from ``Número de hijos``."""
    return is_serial_name(cell) or not set(words_of(cell)[:1]).isdisjoint((*_NUMBER, "id"))
