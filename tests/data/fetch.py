"""Fetches the public data that the tests read: python tests/data/fetch.py URL"""

import hashlib
import shutil
import sys
from http.client import HTTPException
from pathlib import Path
from urllib.parse import quote
from urllib.request import urlopen

HASHES = Path(__file__).with_name("sha256.txt")
FOLDER = Path(__file__).resolve().parents[3] / "shared" / "data"


def has_hash(file, expected):
    if not file.is_file():
        return False
    with file.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest() == expected


def fetch(url, folder=FOLDER, hashes=HASHES):
    """Returns the names that were fetched. A file appears only once its hash is right."""
    fetched = []
    for line in hashes.read_text().splitlines():
        expected, name = line.split(maxsplit=1)
        file = folder / name
        if has_hash(file, expected):
            continue
        file.parent.mkdir(parents=True, exist_ok=True)
        draft, source = file.with_name(f"{file.name}.part"), f"{url.rstrip('/')}/{quote(name)}"
        try:
            with urlopen(source, timeout=60) as response, draft.open("wb") as out:
                shutil.copyfileobj(response, out)
            if not has_hash(draft, expected):
                raise SystemExit(f"{source} has the wrong hash. Fetch from another copy.")
            draft.replace(file)
        except (OSError, ValueError, HTTPException) as error:
            raise SystemExit(f"{source}: {error}. Check the URL, and run again.") from None
        finally:
            draft.unlink(missing_ok=True)
        fetched.append(name)
    return fetched


if __name__ == "__main__":
    if len(sys.argv) != 2 or not sys.argv[1]:
        raise SystemExit("Say where a copy of the data is: make data FROM=URL")
    print(f"fetched {len(fetch(sys.argv[1]))} files into {FOLDER}")
