"""The faults, the throttle and the counts, which a test sets and reads."""
import asyncio
import collections
import re
import time
from dataclasses import dataclass, field

from .bucket import Bucket


@dataclass
class Fault:
    """Applies to requests that match each of `method` to `parameter` that is not None."""
    status: int = None  # answer so, instead of doing the request; 0 hangs up
    code: str = None  # of the error; by default the usual one for the status
    body: str = None  # in place of the error's XML
    headers: dict = field(default_factory=dict)  # added to the reply
    delay: float = 0  # further seconds before the request is done
    cut_at: int = None  # hang up after this many bytes of the reply's body
    pause_at: int = None  # wait for `seconds` after this many bytes of the reply's body
    seconds: float = 3600  # heal() ends a pause or a delay at once
    method: str = None
    call: str = None  # such as "UploadPart"
    key: str = None  # a regular expression, searched for
    parameter: str = None  # in the query; "X-Amz-Signature" is a presigned request
    skip: int = 0  # let this many matching requests pass first
    times: int = None  # then apply to this many; None is all

    def takes(self, request):
        if (self.times == 0 or self.method not in (None, request.method) or
                self.call not in (None, request.call) or
                self.parameter not in (None, *request.query) or
                not re.search(self.key or "", request.key)):
            return False
        if self.skip > 0:
            self.skip -= 1
            return False
        if self.times is not None:
            self.times -= 1
        return True


class Control:
    """What a test can ask of the server. FarS3 has each public method under the same name."""

    def __init__(self, delay):
        self.bucket, self.delay, self.faults, self.healed = Bucket(), delay, [], asyncio.Event()
        self.tally, self.seen = collections.Counter(), collections.deque(maxlen=10000)
        self.in_flight, self.rate, self.allowance, self.refilled = 0, None, 0, 0

    def counts(self, reset=False):
        """
        Requests by method ("GET") and by call ("GetObject"), and "requests", "connections",
        "faults", "throttled" and "most_in_flight", since the last reset.
        """
        counts = dict(self.tally)
        if reset:
            self.tally.clear()
            self.seen.clear()
        return counts

    def requests(self):
        """The latest 10,000 since the last reset: method, call, key, query, headers and time."""
        return list(self.seen)

    def fail(self, **fault):
        """Takes the fields of Fault. The first fault that matches a request applies."""
        self.faults.append(Fault(**fault))

    def throttle(self, rate):
        """Answers 503 SlowDown to what exceeds `rate` requests a second."""
        self.rate, self.allowance, self.refilled = rate, rate / 10, time.monotonic()

    def heal(self):
        """Ends every fault, pause and throttle."""
        self.healed.set()
        self.faults, self.rate, self.healed = [], None, asyncio.Event()

    def set_delay(self, milliseconds):
        self.delay = milliseconds / 1000

    def keys(self, prefix=""):
        return sorted(key for key in self.bucket.objects if key.startswith(prefix))

    def size(self):
        """The number of objects."""
        return len(self.bucket.objects)

    def open_uploads(self):
        return [upload["key"] for upload in self.bucket.uploads.values()]

    def age(self, seconds, prefix=""):
        """Moves Last-Modified back."""
        for key in self.keys(prefix):
            self.bucket.objects[key].modified -= seconds

    def expire(self, older_than=0, prefix=""):
        """Loses objects, as a lifecycle rule would, and returns their keys."""
        objects, limit = self.bucket.objects, time.time() - older_than
        keys = [key for key in self.keys(prefix) if objects[key].modified <= limit]
        for key in keys:
            del objects[key]
        return keys

    def _is_throttled(self):
        if self.rate is None:
            return False
        now = time.monotonic()
        earned = self.allowance + (now - self.refilled) * self.rate
        self.allowance, self.refilled = min(earned, max(self.rate / 10, 1)), now
        if self.allowance < 1:
            self.tally["throttled"] += 1
            return True
        self.allowance -= 1
        return False

    def _admit(self, request):
        """Counts a request, and returns the fault that applies to it."""
        self.tally.update(("requests", request.method, request.call))
        self.tally["most_in_flight"] = max(self.tally["most_in_flight"], self.in_flight)
        self.seen.append(dict(method=request.method, call=request.call, key=request.key,
                              query=request.query, headers=request.headers, time=time.time()))
        if self._is_throttled():
            return Fault(status=503)
        for fault in self.faults:
            if fault.takes(request):
                self.tally["faults"] += 1
                return fault
        return Fault()
