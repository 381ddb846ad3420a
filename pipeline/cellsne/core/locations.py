"""Where a file is: a local path, by this system's rules, or a URL, by the rules of slashes.

Manifests and messages hold text. `parse` gives it its type before anything is done with its parts.
"""

import os
import re
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from urllib.parse import unquote, urlsplit


@dataclass(frozen=True)
class Url:
    """A URL, with the few operations of `Path` that mean something for one."""

    text: str

    def __str__(self) -> str:
        return self.text

    def __truediv__(self, name: str) -> "Url":
        return Url(f"{self.text}/{name}")

    @property
    def parts(self) -> tuple[str, ...]:
        return tuple(
            (re.sub("[?#].*", "", self.text) if is_web(self.text) else self.text).split("/")
        )

    @property
    def name(self) -> str:
        return self.parts[-1]

    @property
    def parent(self) -> "Url":
        return Url("/".join(self.parts[:-1]))


Location = Path | Url


def is_url(text: str) -> bool:
    """A scheme has two letters or more: one letter is a drive of Windows."""
    return re.match(r"[A-Za-z][\w+.-]+(://|::)", text) is not None


def is_web(text: str) -> bool:
    return text.lower().startswith(("http://", "https://"))


def parse(location: "str | os.PathLike[str]") -> Location:
    text = os.fspath(location)
    if text.startswith("file://"):
        return _of_file_url(text)
    if is_url(text):
        return Url(text if is_web(text) else text.rstrip("/"))
    return Path(text)


def _of_file_url(text: str) -> Path:
    url = urlsplit(text)
    path = unquote(url.path)
    if not isinstance(Path(), PureWindowsPath):
        return Path(path)
    if url.netloc not in ("", "localhost"):
        return Path(url.netloc + path if url.netloc.endswith(":") else f"//{url.netloc}{path}")
    return Path(re.sub(r"^/(?=[A-Za-z]:)", "", path))


def resolved(location: "str | os.PathLike[str]") -> Location:
    """One spelling for each file, whatever links lead to it."""
    place = parse(location)
    return place if isinstance(place, Url) else Path(os.path.realpath(place))


def is_within(location: Location, folder: Location) -> bool:
    """True of the folder itself too. Windows ignores the case of letters."""
    if isinstance(location, Url) or isinstance(folder, Url):
        return type(location) is type(folder) and f"{location}/".startswith(f"{folder}/")
    return location.is_relative_to(folder)


def below(location: Location, folder: Location) -> str:
    """The rest of a location that lies in `folder`, with slashes on any system."""
    return "/".join(location.parts[len(folder.parts) :])


def redact(text: str) -> str:
    """`text` without the passwords and signatures of the URLs in it."""
    text = re.sub(r"(?<=://)[^/\s:]*:[^\s@]*@", "", text)
    return re.sub(r"(://[^\s?'\"]*)\?\w[\w-]*=[^\s'\"]*", r"\1", text)
