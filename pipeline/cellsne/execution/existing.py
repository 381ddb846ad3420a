"""A cluster that someone else started: joined by --scheduler, or given as a client."""

import ssl
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from distributed import Client, Security
from distributed.versions import VersionMismatchWarning

from cellsne.errors import InputError
from cellsne.execution.executor import Executor
from cellsne.execution.remote import Remote, quiet_dask, ticket_for
from cellsne.settings import Settings
from cellsne.settings.declare import flag
from cellsne.store.storage import Storage

CONNECT_SECONDS = 15


@contextmanager
def existing_cluster(settings: Settings, storage: Storage) -> Iterator[Executor]:
    with quiet_dask():
        client = _connect(settings)
        try:
            with on_client(client, settings, storage) as executor:
                yield executor
        finally:
            with suppress(OSError):
                client.close(timeout=2)


@contextmanager
def on_client(client: Client, settings: Settings, storage: Storage) -> Iterator[Executor]:
    """Leaves the client open, and Dask's configuration and logging alone."""
    with ticket_for(storage) as ticket:
        executor = Remote(client, ticket, settings)
        with executor.explained():
            executor.check_workers()
        yield executor


def check_client(client: object, settings: Settings) -> None:
    if not isinstance(client, Client):
        raise InputError(
            f"client has the type {type(client).__name__}.",
            "Give a distributed.Client, such as Client(cluster), or an address as scheduler=.",
        )
    if client.asynchronous or client.status != "running":
        raise InputError(
            f"The client is {'asynchronous' if client.asynchronous else client.status}.",
            "Give one that is connected, and was made without asynchronous=True.",
        )
    if settings.workers or settings.scheduler:
        other = "workers" if settings.workers else "scheduler"
        raise InputError(f"client and {other} both say where to run.", "Give one of the two.")


def _connect(settings: Settings) -> Client:
    security = _security(settings)
    address = str(settings.scheduler)
    if security and "://" not in address:
        address = f"tls://{address}"
    try:
        with warnings.catch_warnings():
            # Libraries of other versions may give other bits.
            warnings.simplefilter("always", VersionMismatchWarning)
            return Client(address, security=security, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        reason = str(error.__cause__ or error).splitlines() or [type(error).__name__]
        raise InputError(
            f"Could not join the scheduler at {address}: {reason[0].rpartition('>: ')[2]}",
            "Check the address and that the scheduler runs. "
            "If it uses TLS, give its --tls-ca, --tls-cert and --tls-key.",
        ) from None


def _security(settings: Settings) -> Security | None:
    if settings.tls_ca is None:
        return None
    for name in ("tls_ca", "tls_cert", "tls_key"):
        file = getattr(settings, name)
        if file is not None and not Path(file).is_file():
            raise InputError(f"{flag(name)}: there is no file {file}.", "Check the path.")
    security = Security(
        require_encryption=True,
        tls_ca_file=settings.tls_ca,
        tls_client_cert=settings.tls_cert,
        tls_client_key=settings.tls_key,
    )
    try:
        security.get_connection_args("client")
    except (ssl.SSLError, PermissionError) as error:
        raise InputError(
            f"The TLS files cannot be used: {error}.",
            "Give PEM files that you can read, and the key that belongs to the certificate.",
        ) from None
    return security
