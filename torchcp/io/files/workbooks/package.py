"""The parts of an .xlsx file, and how they refer to each other."""

import io
import posixpath
import zipfile
from pathlib import Path
from typing import Any

from lxml import etree

_BEFORE_CALCULATION = ("{*}sheets", "{*}functionGroups", "{*}externalReferences", "{*}definedNames")


class Package:
    """The parts of a workbook, of which those that were asked for as XML are written anew."""

    def __init__(self, data: bytes) -> None:
        self.archive = zipfile.ZipFile(io.BytesIO(data))
        self._edited: dict[str, Any] = {}
        self._dropped: set[str] = set()
        (self._book,) = self.related("", "officeDocument").values()

    def related(self, part: str, kind: str) -> dict[str, str]:
        folder, listing = posixpath.dirname(part), _links_of(part)
        links = self._parse(listing) if listing in self.archive.namelist() else ()
        targets = {
            x.get("Id"): x.get("Target") for x in links if x.get("Type").endswith(f"/{kind}")
        }
        return {
            key: posixpath.normpath(posixpath.join("/", folder, target)).lstrip("/")
            for key, target in targets.items()
        }

    def sheet_part(self, name: str) -> str:
        sheet = next(x for x in self._parse(self._book).iter("{*}sheet") if x.get("name") == name)
        key = next(value for attribute, value in sheet.items() if attribute.endswith("}id"))
        return self.related(self._book, "worksheet")[key]

    def named_ranges(self, sheet: str, *names: str) -> list[Any]:
        """Return, to be edited, those of a sheet's defined names that are among ``names``."""
        book = self._parse(self._book)
        at = [each.get("name") for each in book.iter("{*}sheet")].index(sheet)

        def among(root: Any) -> list[Any]:
            own = root.iterfind(f"{{*}}definedNames/*[@localSheetId='{at}']")
            return [each for each in own if each.get("name") in names]

        return among(book) and among(self.edit(self._book))

    def recalculate(self) -> None:
        """Have the formulas computed on opening, and drop the list of them, which Excel rebuilds.

        Excel asks to repair a workbook whose list names a cell that has no formula.
        """
        book = self.edit(self._book)
        if (settings := book.find("{*}calcPr")) is None:
            [*book.iterchildren(*_BEFORE_CALCULATION)][-1].addnext(
                settings := child(book, "calcPr")
            )
        settings.set("fullCalcOnLoad", "1")
        for key, part in self.related(self._book, "calcChain").items():
            self._dropped.add(part)
            links, types = self.edit(_links_of(self._book)), self.edit("[Content_Types].xml")
            links[:] = [each for each in links if each.get("Id") != key]
            types[:] = [each for each in types if each.get("PartName") != f"/{part}"]

    def edit(self, part: str) -> Any:
        if part not in self._edited:
            self._edited[part] = self._parse(part)
        return self._edited[part]

    def save(self, path: Path) -> None:
        with zipfile.ZipFile(path, "w") as copy:
            for part in (x for x in self.archive.infolist() if x.filename not in self._dropped):
                if (root := self._edited.get(part.filename)) is None:
                    data = self.archive.read(part)
                else:
                    data = etree.tostring(root, encoding="UTF-8", standalone=True)
                copy.writestr(part, data, zipfile.ZIP_DEFLATED)

    def _parse(self, part: str) -> Any:
        parser = etree.XMLParser(resolve_entities=False, remove_comments=True)
        return etree.fromstring(self.archive.read(part), parser)


def child(parent: Any, tag: str, **attributes: str) -> Any:
    return etree.SubElement(parent, etree.QName(etree.QName(parent).namespace, tag), attributes)


def _links_of(part: str) -> str:
    folder, name = posixpath.split(part)
    return posixpath.join(folder, "_rels", f"{name}.rels")
