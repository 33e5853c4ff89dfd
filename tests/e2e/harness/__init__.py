"""What the end-to-end tests are built from: real servers, stand-ins, and a plain HTTP client."""
import fcntl
import hashlib
import os
import random
import socket
import tempfile
import time
import uuid
from pathlib import Path

TOP = Path(__file__).resolve().parents[3]
BUILD = Path(os.environ.get("LARDER_BUILD", TOP / "build")).resolve()
KIB, MIB = 1024, 1024 * 1024

# Above this size an artifact is handed to the front server; up to it, the app sends it.
SMALL = 128 * KIB

_port_locks = []


def wait_for(condition, what="", timeout=30):
    """Returns the first true value of condition()."""
    deadline = time.monotonic() + timeout
    pause = 0.005
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what or condition}"
        time.sleep(pause)
        pause = min(pause * 1.5, 0.1)
    return value


def free_ports(count=1):
    """The first of `count` (at most 4) loopback ports in a row that no other test run will take."""
    locks = Path(tempfile.gettempdir(), f"larder-test-ports-{os.getuid()}")
    locks.mkdir(exist_ok=True)
    for _ in range(1000):
        first = random.SystemRandom().randrange(10000, 32000, 4)
        lock = open(locks / str(first), "w")
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            for port in range(first, first + count):
                with socket.socket() as probe:
                    probe.bind(("127.0.0.1", port))
        except OSError:
            lock.close()
            continue
        _port_locks.append(lock)
        return first
    raise RuntimeError("no free ports")


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def new_id():
    """An id like those of Tuist's CAS."""
    return sha256(os.urandom(16)).upper()


def new_project():
    return f"acct{uuid.uuid4().hex[:12]}/app"
