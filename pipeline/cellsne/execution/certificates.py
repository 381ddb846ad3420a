"""A key pair for one run. Whoever holds it can run code on the run's workers.

`python -m cellsne.execution.certificates FOLDER` makes one for a cluster started by other means.
"""

import argparse
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from distributed import Security


@dataclass(frozen=True)
class Keys:
    folder: Path

    @property
    def certificate(self) -> Path:
        return self.folder / "certificate.pem"

    @property
    def key(self) -> Path:
        return self.folder / "key.pem"

    def write(self) -> None:
        made = Security.temporary()
        for file, text in ((self.certificate, made.tls_ca_file), (self.key, made.tls_client_key)):
            file.unlink(missing_ok=True)
            file.touch(mode=0o600, exist_ok=False)
            file.write_text(text)

    def security(self) -> Security:
        files = {"cert": str(self.certificate), "key": str(self.key)}
        roles = ("client", "scheduler", "worker")
        return Security(
            require_encryption=True,
            tls_ca_file=files["cert"],
            **{f"tls_{role}_{kind}": file for role in roles for kind, file in files.items()},
        )

    def worker_arguments(self) -> list[str]:
        certificate, key = str(self.certificate), str(self.key)
        return ["--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key]


@contextmanager
def new_keys(parent: Path) -> Iterator[Keys]:
    """Keys in a folder that their owner alone can enter, and that is deleted afterwards."""
    keys = Keys(Path(tempfile.mkdtemp(prefix="keys-", dir=parent)))
    try:
        keys.write()
        yield keys
    finally:
        shutil.rmtree(keys.folder, ignore_errors=True)


def main() -> None:
    parser = argparse.ArgumentParser(description="Write certificate.pem and key.pem, if absent.")
    parser.add_argument("folder", type=Path)
    lasting = Keys(parser.parse_args().folder)
    lasting.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    # New keys would lock out a cluster that is running on the old ones.
    if not (lasting.certificate.exists() and lasting.key.exists()):
        lasting.write()


if __name__ == "__main__":
    main()
