"""Several hosts on this machine: each a network and mount namespace, joined by a switch in this process.

Every server listens on 127.0.0.1 of its own host, which is also the address of its eth0. A host has its own range of
ports, and the switch goes by those. No host has a way to anything else.
"""

import collections
import contextlib
import fcntl
import os
import select
import shutil
import socket
import struct
import subprocess
import sys
import threading
import time

FIRST_PORT, PORTS = 20_000, 2000
_TUNSETIFF, _TUN_WITHOUT_HEADER = 0x400454CA, 0x1001
_UNSHARE = ["unshare", "--user", "--map-root-user", "--net", "--mount"]


def is_possible():
    if not (shutil.which("unshare") and shutil.which("ip") and os.access("/dev/net/tun", os.R_OK | os.W_OK)):
        return False
    return subprocess.run([*_UNSHARE, "ip", "tuntap", "add", "mode", "tun"], capture_output=True).returncode == 0


class Network:
    """`delay` is in seconds. `is_cut(one, other)` says whether a packet between two hosts is dropped."""

    def __init__(self, folder, delay=0.0):
        self.delay, self.is_cut, self.carried = delay, lambda one, other: False, collections.Counter()
        self._folder, self._processes, self._hosts, self._by_port = folder, [], {}, {}
        self._ended, self._switch = threading.Event(), threading.Thread(target=self._forward)
        (folder / "hosts").write_text("127.0.0.1 localhost scheduler bigeval-scheduler\n")

    def __enter__(self):
        self._switch.start()
        return self

    def __exit__(self, *_):
        for process in self._processes:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, 9)  # its own group, with any nanny's child
            process.wait()
        self._ended.set()
        self._switch.join()
        for descriptor in self._hosts:
            os.close(descriptor)

    def start(self, name, command, environment, port=0, hidden=(), **options):
        """Start a host. It has a fixed `port` too, a scratch folder of its own, and cannot see the `hidden` folders."""
        first, (ours, theirs) = FIRST_PORT + PORTS * len(self._processes), socket.socketpair()
        (scratch := self._folder / "scratch").mkdir(exist_ok=True)
        setting = [theirs.fileno(), first, port or first, self._folder / "hosts", scratch, *hidden, "--"]
        with ours, theirs, open(self._folder / f"{name}.log", "w") as log:
            line = [*_UNSHARE, sys.executable, __file__, *map(str, [*setting, *command])]
            options |= {"env": environment | {"TMPDIR": str(scratch)}, "stdout": log, "stderr": log}
            self._processes.append(
                subprocess.Popen(line, pass_fds=[theirs.fileno()], start_new_session=True, **options)
            )
            theirs.close()
            (descriptor,) = socket.recv_fds(ours, 1, 1)[1]
        self._by_port |= dict.fromkeys([port or first, *range(first, first + PORTS)], descriptor)
        self._hosts = self._hosts | {descriptor: name}
        return self._processes[-1]

    def log(self, name):
        return (self._folder / f"{name}.log").read_text()

    def _forward(self):
        travelling = collections.deque()
        while not self._ended.is_set():
            wait = max(travelling[0][0] - time.monotonic(), 0) if travelling else 0.05
            for source in select.select(list(self._hosts), [], [], wait)[0]:
                with contextlib.suppress(OSError):
                    packet = os.read(source, 1 << 16)
                    header = 4 * (packet[0] & 15)
                    target = self._by_port.get(int.from_bytes(packet[header + 2 : header + 4], "big"))
                    if target in self._hosts and not self.is_cut(*(ends := (self._hosts[source], self._hosts[target]))):
                        self.carried[ends] += len(packet)
                        travelling.append((time.monotonic() + self.delay, target, packet))
            while travelling and travelling[0][0] <= time.monotonic():
                with contextlib.suppress(OSError):
                    os.write(*travelling.popleft()[1:])


def _become_a_host(channel, first, port, hosts, *rest):
    device, last = os.open("/dev/net/tun", os.O_RDWR), int(first) + PORTS - 1
    fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH22x", b"eth0", _TUN_WITHOUT_HEADER))
    settings = {"conf/all/route_localnet": 1, "conf/all/accept_local": 1, "ip_local_port_range": f"{first} {last}"}
    for name, value in (settings | {"conf/all/rp_filter": 0, "conf/eth0/rp_filter": 0}).items():
        with open(f"/proc/sys/net/ipv4/{name}", "w") as file:
            file.write(str(value))
    steps = [
        "link set lo up",
        "link set eth0 mtu 60000 up",
        "address add 127.0.0.1/32 dev eth0",
        "route add 127.0.0.1/32 dev eth0 table 7",
        "rule add pref 1 iif eth0 lookup local",
        f"rule add pref 2 dport {first}-{last} lookup local",
        f"rule add pref 3 dport {port} lookup local",
        "rule add pref 4 dport 1-65534 lookup 7",
        "rule add pref 5 lookup local",
        "rule del pref 0",
    ]
    subprocess.run(["ip", "-batch", "-"], input="\n".join(steps), text=True, check=True)
    subprocess.run(["mount", "--bind", hosts, "/etc/hosts"], check=True)
    for folder in rest[: rest.index("--")]:
        subprocess.run(["mount", "-t", "tmpfs", "none", folder], check=True)
    with socket.socket(fileno=int(channel)) as to_switch:
        socket.send_fds(to_switch, [b"."], [device])
    command = rest[rest.index("--") + 1 :]
    os.execvp(command[0], command)


if __name__ == "__main__":
    _become_a_host(*sys.argv[1:])
