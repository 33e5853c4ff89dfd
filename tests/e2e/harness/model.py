"""
What a cache may answer, given what it was told.

A change is a write, or a delete or clean, which write None. A read may give the value of any change
that began before the read ended, unless an acknowledged one came wholly between the two. A change
whose client heard nothing may or may not have happened.
"""
import collections
import math
import random
import threading
import time
from dataclasses import dataclass

from . import KIB, MIB

# For how long the server may go on with a request after its client was cut off.
MAX_DELAY = 5

Key = collections.namedtuple("Key", "project protocol name")


@dataclass
class Change:
    version: int
    began: float
    ended: float = math.inf
    is_acknowledged: bool = False

    def end(self, is_acknowledged):
        self.ended = time.monotonic() + (0 if is_acknowledged else MAX_DELAY)
        self.is_acknowledged = is_acknowledged


def body_of(key, version):
    """It says whose it is, and the rest follows from that. A name may ask for its size."""
    head = f"{version} {' '.join(key)}\n".encode()
    dice = random.Random(head)
    largest = dice.choice([100, 4 * KIB, 4 * KIB, 128 * KIB, 300 * KIB, 700 * KIB])
    return head + dice.randbytes(5 * MIB if "huge" in key.name else dice.randrange(largest))


def version_in(key, body):
    """None unless it is, byte for byte, a body of this key."""
    first = body.partition(b" ")[0]
    return int(first) if first.isdigit() and body == body_of(key, int(first)) else None


class Model:
    def __init__(self):
        self.changes = collections.defaultdict(list)  # by key, and cleans by project
        self.lock = threading.Lock()
        self.breaches = []

    def begin(self, subject, version=None):
        with self.lock:
            self.changes[subject].append(change := Change(version, time.monotonic()))
        return change

    def keys(self, changed_since=-math.inf):
        with self.lock:
            return [key for key, changes in self.changes.items()
                    if isinstance(key, Key) and changes[-1].ended >= changed_since]

    def allowed(self, key, began):
        """The versions that a read may give which began then, and has just ended."""
        with self.lock:
            changes = [Change(None, -math.inf, -math.inf), *self.changes.get(key, []),
                       *self.changes.get(key.project, [])]
        newest = max((change.began for change in changes
                      if change.is_acknowledged and change.ended < began), default=-math.inf)
        return {change.version for change in changes if change.ended >= newest}

    def judge(self, key, began, body):
        """What is wrong with this hit or miss, if anything."""
        allowed = self.allowed(key, began)
        if body is None:
            return None if None in allowed else f"lost: {key}, one of {allowed}"
        if (version := version_in(key, body)) is None:
            return f"wrong bytes: {key}, {len(body)} that start {body[:80]}"
        return None if version in allowed else f"stale: {key}, {version} for one of {allowed}"
