import socket
from types import SimpleNamespace

import psutil
import pytest

from cellsne.execution.queued import _own_address


@pytest.mark.parametrize(("named", "chosen"), [("127.0.1.1", "192.0.2.7"), ("192.0.2.9",) * 2])
def test_the_scheduler_takes_an_address_that_other_nodes_can_reach(named, chosen, monkeypatch):
    cards = {"lo": "127.0.0.1", "docker0": "192.0.2.1", "eth0": "192.0.2.2", "eth1": "192.0.2.7"}
    addresses = {n: [SimpleNamespace(family=socket.AF_INET, address=a)] for n, a in cards.items()}
    states = {name: SimpleNamespace(isup=name != "eth0") for name in cards}
    monkeypatch.setattr(socket, "gethostbyname", lambda _: named)
    monkeypatch.setattr(psutil, "net_if_addrs", lambda: addresses)
    monkeypatch.setattr(psutil, "net_if_stats", lambda: states)
    assert _own_address() == chosen
