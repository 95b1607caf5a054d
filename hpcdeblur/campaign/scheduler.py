"""A Dask scheduler inside the driver, which talks only to those who hold this run's keys."""

import asyncio
import logging
import socket
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from typing import Any

import dask
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from dask.utils import key_split
from distributed import Client, Scheduler, Security, SpecCluster, Worker
from tornado.ioloop import PeriodicCallback

from hpcdeblur.campaign.dashboard.dask_pages import load_on_first_visit
from hpcdeblur.errors import ClusterError

_CONFIG = {
    # Tasks are pinned and results are small, so these chores only take time.
    "distributed.scheduler.work-stealing": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.worker.profile.enabled": False,
    # HTTP takes no keys, so it serves only pages that change nothing and lead nowhere else.
    "distributed.scheduler.http.routes": [
        f"distributed.http.{name}"
        for name in ("scheduler.info", "scheduler.json", "health", "statics")
    ],
}


def forget_old_keys(node: Scheduler | Worker) -> None:
    """Dask caches the names of the last 100,000 tasks, and ours never come again."""
    chore = node.periodic_callbacks["forget-keys"] = PeriodicCallback(key_split.cache_clear, 5000)
    node.loop.add_callback(chore.start)


def _report_unless_timer(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """A timer of Dask's that ends just as the loop does would look like an error to the user."""
    if loop.is_running() or not isinstance(context.get("exception"), TimeoutError):
        loop.default_exception_handler(context)


def _new_keys() -> Security:
    """Valid at any date. Dask's own begin now, so a node whose clock lags would reject them."""
    key, pem = ec.generate_private_key(ec.SECP256R1()), serialization.Encoding.PEM
    name = x509.Name.from_rfc4514_string("CN=hpcdeblur")
    dates = datetime(1970, 1, 2, tzinfo=UTC), datetime(9999, 1, 1, tzinfo=UTC)
    draft = x509.CertificateBuilder(
        name, name, key.public_key(), x509.random_serial_number(), *dates
    )
    certificate = draft.sign(key, hashes.SHA256()).public_bytes(pem).decode()
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    files = {"tls_ca_file": certificate}
    for role in "client", "scheduler", "worker":
        files |= {f"tls_{role}_cert": certificate, f"tls_{role}_key": secret.decode()}
    return Security(require_encryption=True, **files)


@contextmanager
def own_scheduler(
    host: str = "127.0.0.1", port: int = 0, dashboard_address: str = "127.0.0.1:8787"
) -> Iterator[tuple[Client, dict[str, Any]]]:
    """Yields a client, and the part of the workers' order that lets them join."""
    security = _new_keys()
    options = {"protocol": "tls://", "dashboard": False, "dashboard_address": dashboard_address}
    with ExitStack() as stack:
        # Dask turns its own notes on, and they would bury ours in a script that sets up logging.
        if (dask_log := logging.getLogger("distributed")).level == logging.INFO:
            dask_log.setLevel(logging.WARNING)
            stack.callback(dask_log.setLevel, logging.INFO)
        # Read anew for each worker that joins, whose last so many messages are then kept.
        stack.enter_context(dask.config.set({"distributed.admin.low-level-log-length": 10}))
        with dask.config.set(_CONFIG), warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"Port \d+ is already in use")
            try:
                address = socket.gethostbyname(host)
                options |= {"host": address, "port": port, "security": security}
                cluster = SpecCluster(
                    scheduler={"cls": Scheduler, "options": options},
                    security=security,
                    silence_logs=logging.CRITICAL,
                )
            except (OSError, RuntimeError) as error:
                raise ClusterError(
                    f"The scheduler cannot listen on {host}: {error.__cause__ or error}. "
                    "Check `interface` and `scheduler-options` in the cluster file."
                ) from error
            stack.enter_context(cluster)
            loop: Any = cluster.loop
            loop.asyncio_loop.set_exception_handler(_report_unless_timer)
            client = stack.enter_context(Client(cluster, set_as_default=False))
        load_on_first_visit(cluster.scheduler)
        forget_old_keys(cluster.scheduler)
        names = "tls_ca_file", "tls_worker_cert", "tls_worker_key"
        order = {
            "scheduler": cluster.scheduler_address,
            "keys": {name: getattr(security, name) for name in names},
            # Without one, a worker listens on the address from which it reaches the scheduler.
            "host": address if address.startswith("127.") else None,
        }
        yield client, order
