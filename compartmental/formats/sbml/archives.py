"""Taking the SBML out of a compressed file or a COMBINE archive, in memory and up to a limit."""

from __future__ import annotations

import gzip
import io
import posixpath
import re
import zipfile
import zlib
from typing import IO
from urllib.parse import unquote
from xml.parsers import expat

from compartmental.errors import DataError, listed
from compartmental.files import read_up_to
from compartmental.formats.sbml.screening import MOST_BYTES, as_utf8, guarded_parser

_MOST_LAYERS, _MOST_INDEX_BYTES, _MOST_PLANS = 3, 10_000_000, 10
_NOT_OPENED: dict[str, tuple[int, bytes | tuple[bytes, ...]]] = {
    "xz": (0, b"\xfd7zXZ"),
    "Zstandard": (0, b"\x28\xb5\x2f\xfd"),
    "7z": (0, b"7z\xbc\xaf"),
    "rar": (0, b"Rar!"),
    "tar": (257, (b"ustar\x0000", b"ustar  \0")),
}
"""Where each kind of file has its mark."""
_SBML_NAME = re.compile(r"\.(xml|sbml)(\.gz|\.bz2)?$", re.IGNORECASE)


def unpacked(data: bytes) -> bytes:
    """The document inside `data`, or `data` itself. The content decides, not the file's name."""
    for _ in range(_MOST_LAYERS + 1):
        try:
            if (inner := _opened(data)) is None:
                return data
        except (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error) as e:
            raise DataError(f"it is compressed, but damaged or cut short ({e})") from None
        data = inner
    raise DataError(f"it is compressed more than {_MOST_LAYERS} times over. Unpack it first")


def _opened(data: bytes) -> bytes | None:
    if data.startswith(b"\x1f\x8b"):
        return _limited(gzip.open(io.BytesIO(data)), MOST_BYTES)
    if data.startswith(b"BZh"):
        import bz2  # some builds of Python lack it

        return _limited(bz2.open(io.BytesIO(data)), MOST_BYTES)
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        archive = _Archive(data)
        return archive.read(archive.model(), MOST_BYTES)
    for kind, (place, mark) in _NOT_OPENED.items():
        if data.startswith(mark, place):
            raise DataError(f"it is packed with {kind}. Unpack it first")
    return None


def _limited(stream: IO[bytes] | io.BufferedIOBase, most: int) -> bytes:
    with stream:
        if len(data := read_up_to(stream, most + 1)) > most:
            raise DataError(f"it unpacks to more than the limit of {most // 10**6} MB")
    return data


class _Archive:
    """A zip file. Locations are only ever looked up among its own members."""

    def __init__(self, data: bytes) -> None:
        self._zip = zipfile.ZipFile(io.BytesIO(data))
        self._members = {
            name: member
            for member in self._zip.infolist()
            if not member.filename.endswith("/")
            and not posixpath.basename(name := _joined("", member.filename)).startswith(".")
        }

    def read(self, name: str, most: int) -> bytes:
        return _limited(self._open(name), most)

    def model(self) -> str:
        """The name of the one SBML file that the archive stands for."""
        names = self._by_manifest() or self._by_content()
        if not names:
            raise DataError(f"the archive holds no SBML file among its {len(self._members)} files")
        if len(names) > 1:
            raise DataError(
                f"the archive holds several models ({listed(names)}), and no single one is its "
                "master file. Unpack it and read the one that you want"
            )
        return names[0]

    def _by_manifest(self) -> list[str]:
        manifests = [n for n in self._members if posixpath.basename(n).lower() == "manifest.xml"]
        if not manifests:
            return []
        manifest = min(manifests, key=len)
        models: dict[str, bool] = {}
        plans = []
        for entry in self._elements(manifest, "content"):
            name, kind = self._located(manifest, entry.get("location")), entry.get("format", "")
            master = entry.get("master", "").strip().lower() in ("true", "1")
            if re.search(r"[/.]sbml\b", kind, re.IGNORECASE):
                models[name] = master
            elif master and re.search(r"[/.]sed-?ml\b", kind, re.IGNORECASE):
                plans.append(name)
        names = [name for name, master in models.items() if master]
        if not names and len(models) > 1 and len(plans) <= _MOST_PLANS:
            # The master is often a SED-ML plan of simulations, which names its model.
            used = {
                self._located(plan, entry.get("source"))
                for plan in plans
                for entry in self._elements(plan, "model")
            }
            names = [name for name in models if name in used]
        return names or list(models)

    def _by_content(self) -> list[str]:
        if len(self._members) == 1:
            return list(self._members)
        return [name for name in self._members if _SBML_NAME.search(name) and self._is_sbml(name)]

    def _is_sbml(self, name: str) -> bool:
        with self._open(name) as stream:
            start = stream.read(20_000).replace(b"\0", b"")
        return start.startswith((b"\x1f\x8b", b"BZh")) or bool(re.search(rb"<(\w+:)?sbml\s", start))

    def _located(self, origin: str, location: str | None) -> str:
        name = _joined(posixpath.dirname(origin), location or "")
        return name if name in self._members else unquote(name)

    def _open(self, name: str) -> IO[bytes]:
        if (member := self._members.get(name)) is None:
            raise DataError(
                f"its manifest names {name[:200]!r}, which is not in the archive. Nothing outside "
                "an archive is read"
            )
        # zipfile can stop at a limit with these two methods only.
        if member.flag_bits & 1 or member.compress_type not in (0, zipfile.ZIP_DEFLATED):
            raise DataError(f"{name!r} has a password or an unusual compression. Unpack it first")
        return self._zip.open(member)

    def _elements(self, name: str, tag: str) -> list[dict[str, str]]:
        """The attributes of each element with this tag."""
        found = []

        def start(element: str, attributes: dict[str, str]) -> None:
            if element.rpartition(" ")[2] == tag:
                found.append(attributes)

        data, parser = self.read(name, _MOST_INDEX_BYTES), guarded_parser()
        parser.StartElementHandler = start
        try:
            parser.Parse(as_utf8(data).encode(), True)
        except (expat.ExpatError, DataError) as error:
            raise DataError(f"the archive's {name!r} cannot be read: {error}") from None
        return found


def _joined(folder: str, location: str) -> str:
    return posixpath.normpath(posixpath.join(folder, location.replace("\\", "/").lstrip("/")))
