"""Hosts on one machine: private network and mount namespaces with no route to anywhere else."""

import os
import shlex
import signal
import subprocess
import sys
from contextlib import suppress

from tests.support.runs import need, need_programs

# Asks for the server's identity, without TLS and then with a key of its own.
KEYLESS = """
import asyncio, ssl, sys
from distributed import Security
from distributed.core import rpc

async def ask(address, arguments):
    try:
        await asyncio.wait_for(rpc(address, connection_args=arguments, timeout=1).identity(), 5)
        print("answered")
    except OSError:
        print("refused")

stranger = Security.temporary().get_connection_args("client")
stranger["ssl_context"].verify_mode = ssl.CERT_NONE
asyncio.run(ask(f"tcp://{sys.argv[1]}", {}))
asyncio.run(ask(f"tls://{sys.argv[1]}", stranger))
"""


class Host:
    def __init__(self):
        need_programs("unshare", "nsenter", "ip", "ss")
        holder = "ip link set lo up && ip addr add 127.0.0.2/8 dev lo && echo up && exec cat"
        self._holder = subprocess.Popen(
            ["unshare", "--net", "--mount", "--uts", "sh", "-c", holder], stdin=-1, stdout=-1
        )
        self._started = []
        need(self._holder.stdout.readline() == b"up\n", "the right to make namespaces")
        self.pid = self._holder.pid
        self.enter = ["nsenter", f"--target={self.pid}", "--net", "--mount", "--uts"]

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for process in reversed(self._started):
            if process.poll() is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        self._holder.communicate()

    def shell(self, script):
        """The command line that runs `script` on this host."""
        return shlex.join([*self.enter, "sh", "-ec", script])

    def run(self, script, **options):
        done = subprocess.run(
            self.shell(script), shell=True, capture_output=True, text=True, **options
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def start(self, *command, **options):
        """A process that ends with the host."""
        words = [str(word) for word in (*self.enter, *command)]
        self._started.append(subprocess.Popen(words, start_new_session=True, **options))
        return self._started[-1]

    def ask_without_key(self, address):
        return self.run(shlex.join([sys.executable, "-c", KEYLESS, address])).split()

    def hide(self, folder):
        self.run(f"mount -t tmpfs none {shlex.quote(str(folder))}")

    def become_switch(self, address):
        self.run(
            f"ip link add eth0 type bridge; ip addr add {address}/24 dev eth0; ip link set eth0 up"
        )

    def plug_into(self, switch, address):
        port = f"port{address.rpartition('.')[2]}"
        switch.run(
            f"ip link add {port} type veth peer name eth0 netns {self.pid}; "
            f"ip link set {port} master eth0 up"
        )
        self.run(f"ip addr add {address}/24 dev eth0; ip link set eth0 up")


def listening(listing):
    """The (host, port) of each socket in the output of `ss -Hltn`."""
    return {tuple(line.split()[3].rsplit(":", 1)) for line in listing.splitlines()}
