"""Two hosts on one cable, each with its own loopback, processes, shared memory and scratch disk.

They are Linux namespaces, with no route to anywhere else.
"""

import subprocess
import sys
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import psutil

from tests.execution.runtime.heads import for_driver, private_home

ADDRESSES = ["192.0.2.1", "192.0.2.2"]  # Reserved for examples.
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
UNSHARE = "unshare --net --mount --ipc --uts --pid --fork --kill-child --mount-proc"
# As on Debian, the host's name stands for a loopback address.
SET_UP = """
mount -t tmpfs none /dev/shm
mount -t tmpfs none "$HOME"
echo {} >"$HOME/ray_bootstrap_config.yaml"
hostname "$0"
printf '127.0.0.1 localhost\n127.0.1.1 %s\n' "$0" >"$HOME/hosts"
echo 'hosts: files' >"$HOME/nsswitch.conf"
for file in hosts nsswitch.conf; do mount --bind "$HOME/$file" "/etc/$file"; done
ip link set lo up
echo ready
exec cat
"""


class NoNamespacesError(Exception):
    """This process may not make them."""


@contextmanager
def running(command, env):
    """The process, and its first line."""
    with subprocess.Popen(command, env=env, **PIPES) as process:
        try:
            yield process, process.stdout.readline().strip()
        finally:
            process.kill()


def inside(host, *command, folder="/"):
    return [
        "nsenter",
        f"--target={host}",
        "--all",
        f"--wd={folder}",
        *command,
    ]


@contextmanager
def _hosts():
    """The first process of each, whose end is that of all on it, and their variables."""
    with private_home() as (folder, env), ExitStack() as stack:
        env |= {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", "TMPDIR": str(folder)}
        cable = "ip link add eth0 type veth peer name"
        trial = f"{UNSHARE} sh -ec 'nsenter -V; {cable} eth1'"
        if (done := subprocess.run(trial, shell=True, env=env, capture_output=True)).returncode:
            raise NoNamespacesError(f"needs to make network namespaces: {done.stderr.decode()}")
        firsts = []
        for name in ("head", "second"):
            command = [*UNSHARE.split(), "sh", "-ec", SET_UP, name]
            process, said = stack.enter_context(running(command, env))
            if said != "ready":
                raise NoNamespacesError("needs to mount and to set a host name in a namespace")
            firsts.append(psutil.Process(process.pid).children()[0].pid)
        run = partial(subprocess.run, env=env, check=True, shell=True)
        run(f"nsenter -t {firsts[0]} -n {cable} eth0 netns {firsts[1]}")
        for host, address in zip(firsts, ADDRESSES, strict=True):
            run(f"nsenter -t {host} -n ip address add {address}/30 dev eth0")
            run(f"nsenter -t {host} -n ip link set eth0 up")
        yield firsts, env


@contextmanager
def ray_on_hosts(count=2):
    """A Ray node of one CPU on so many hosts. Gives a function that runs Python on the head."""
    node = [sys.executable, "-P", Path(__file__).with_name("one_node.py")]
    with _hosts() as (firsts, env), ExitStack() as stack:
        head = []
        for host, own in zip(firsts[:count], ADDRESSES, strict=False):
            head = [stack.enter_context(running(inside(host, *node, own, *head), env))[1]]
            assert head[0].startswith(ADDRESSES[0])

        def python(*words, folder):
            command = inside(firsts[0], sys.executable, *words, folder=folder)
            variables = for_driver(env) | {"RAY_ADDRESS": head[0]}
            return subprocess.check_output(command, env=variables, text=True, timeout=7200)

        yield python
