"""Looking at the pool's processes, and ending them."""
import os
import re
import signal
import socket
import subprocess
from pathlib import Path

from . import BUILD, wait_for


def memory(pids, field):
    """The sum, in bytes, of a field of /proc/PID/status such as VmHWM."""
    texts = (Path(f"/proc/{pid}/status").read_text() for pid in pids)
    return sum(int(re.search(rf"^{field}:\s+(\d+) kB", text, re.M)[1]) * 1024 for text in texts)


def is_asleep(pid):
    return "State:\tS" in Path(f"/proc/{pid}/status").read_text()


def has_ended(pid):
    try:
        return "State:\tZ" in Path(f"/proc/{pid}/status").read_text()
    except (FileNotFoundError, ProcessLookupError):
        return True


def replace_pool_processes(stack):
    """Kills every process that serves requests, and waits for as many new ones."""
    old = set(stack.pool_pids())
    for pid in old:
        os.kill(pid, signal.SIGKILL)
    wait_for(lambda: len(set(stack.pool_pids()) - old) == len(old), "new processes")
    wait_for(stack.is_up, "/up")


def complaint_of_app(env):
    """What larder-fcgi says as it refuses to start, though it has a socket."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        done = subprocess.run([BUILD / "larder-fcgi", "--config", os.devnull], env=env, text=True,
                              stdin=listener, capture_output=True, timeout=60)
    assert done.returncode == 1, done.stderr
    return done.stderr
