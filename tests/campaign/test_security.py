"""The default cluster serves nobody but its own driver, and nothing beyond this machine."""

import socket
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import psutil
import pytest
from bokeh.client import pull_session
from chains import small_problem
from distributed import Client, Security
from runs import GIVEN, wait_for

import hpcdeblur
from hpcdeblur.campaign.pools import local_pool


@pytest.fixture(scope="module")
def pool():
    reached, connect = set(), socket.socket.connect

    def recorded(self, address):
        reached.add(address[0])
        return connect(self, address) if address[0] == "127.0.0.1" else None

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(socket.socket, "connect", recorded)
        with local_pool(1) as pool:
            wait_for(pool.ready_workers)
            yield pool
    assert reached == {"127.0.0.1"}


@pytest.mark.parametrize("keys", ["no TLS", "its own", "the certificate alone"])
def test_a_client_without_the_keys_cannot_run_a_task(pool, keys):
    address, security = pool.client.scheduler.address, Security.temporary()
    assert address.startswith("tls://")
    if keys == "no TLS":
        address, security = address.replace("tls", "tcp"), Security()
    elif keys == "the certificate alone":
        security.tls_ca_file = pool.client.security.tls_ca_file
    with pytest.raises((OSError, RuntimeError)):
        Client(address, security=security, timeout=1, set_as_default=False)
    assert pool.client.submit(abs, -1).result() == 1


def test_workers_use_tls_and_all_listens_on_loopback(pool):
    assert all(address.startswith("tls://") for address in pool.ready_workers())
    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    sockets = [entry for process in family for entry in process.net_connections()]
    assert {entry.laddr.ip for entry in sockets if entry.status == "LISTEN"} == {"127.0.0.1"}


def test_the_keys_are_neither_in_the_store_nor_on_a_command_line(pool):
    run = hpcdeblur.sample(*small_problem((12, 11)), client=pool.client, samples=2, **GIVEN)
    secret = pool.client.security.tls_worker_key.splitlines()[3]
    files = [path for path in run.path.rglob("*") if path.is_file()]
    assert not any(secret.encode() in path.read_bytes() for path in files)
    for process in psutil.Process().children(recursive=True):
        assert secret not in f"{process.cmdline()} {process.environ()}"


def test_http_serves_the_pages_of_dask_but_not_its_api(pool):
    port = pool.client.scheduler_info()["services"]["dashboard"]
    fetch = build_opener(ProxyHandler({})).open
    with fetch(f"http://127.0.0.1:{port}/status", timeout=120) as page:
        assert b'href="campaign"' in page.read()
    with pull_session(url=f"http://127.0.0.1:{port}/workers") as session:
        assert session.document.roots
    with pytest.raises(HTTPError, match="404"):
        fetch(f"http://127.0.0.1:{port}/api/v1", timeout=120)
