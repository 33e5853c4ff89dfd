"""Many clients on one small cache, while processes are killed and S3 misbehaves."""
import collections
import contextlib
import http.client
import itertools
import os
import random
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import grpc

from . import wait_for
from .model import Key, Model, body_of
from .protocols import PROTOCOLS, Refused, ask, expect
from .reapi import Code

CLIENTS = 8
KEPT, *CLEANED = PROJECTS = "soak/kept", "soak/kept2", "soak2/kept"

SETTINGS = dict(
    KEY_VALUE_SHARED="true", S3_UPLOAD_INTERVAL="100ms", S3_PART_SIZE="5MiB", S3_STALL_TIMEOUT="2s",
    ORPHAN_SAFETY_WINDOW="0s", ORPHAN_SCAN_INTERVAL="1s", LOG_LEVEL="warning",
    S3_LOOKUP_TIMEOUT=None)

# What a full disk can explain. Metro hears 202, and Nx 403.
NO_ROOM = {202, 403, 507, Code.RESOURCE_EXHAUSTED}

# And with that, all that a killed process or a failing S3 can.
EXCUSED = {*NO_ROOM, 502, 503, "cut", Code.UNAVAILABLE, Code.INTERNAL, Code.CANCELLED, Code.UNKNOWN}


class Workload:
    """Without a proxy there is no bucket, and any artifact may have been evicted."""

    def __init__(self, stack, proxy, seed, huge_share=0):
        self.stack, self.proxy, self.huge_share = stack, proxy, huge_share
        self.model, self.tally, self.numbers = Model(), collections.Counter(), itertools.count(1)
        self.dice, self.is_storming = random.Random(seed), False
        self.written, self.in_order = [], ThreadPoolExecutor(1)
        self.pause_until = 0
        if proxy:
            proxy.rule = self.relay

    def count(self, what):
        with self.model.lock:
            self.tally[what] += 1

    def relay(self, exchange):
        """S3 may misbehave, but it carries out changes in the order in which they came."""
        self.proxy.seen.clear()
        luck = self.dice.random() if self.is_storming else 1
        if luck < 0.06:
            self.count("S3 stalled" if luck < 0.003 else "S3 throttled")
            self.proxy.released.wait(4 if luck < 0.003 else 0)
            return exchange.refuse(503, "SlowDown")
        if exchange.method in ("GET", "HEAD") and "list-type" not in exchange.target:
            exchange.forward()
        else:
            self.in_order.submit(self.carry_out, exchange, time.monotonic()).result()
        if luck < 0.12 and exchange.reply:
            self.count("S3 cut a body")
            exchange.cut_at = self.dice.randrange(len(exchange.reply))
        elif luck < 0.09:
            self.count("S3 lost a reply")
            raise ConnectionError

    def carry_out(self, exchange, arrived):
        """Without dropping some, a slow machine would never get through the retries."""
        if time.monotonic() - arrived > 1 and exchange.is_abandoned():
            self.count("S3 lost a request")
            raise ConnectionError
        exchange.forward()

    def attempt(self, key, call):
        """Whether the cache answered, and what."""
        try:
            return True, call()
        except Refused as error:
            cause, = error.args
        except grpc.RpcError as error:
            cause = error.code()
        except (OSError, http.client.HTTPException):
            cause = "cut"
        self.count(f"refused: {cause}")
        if cause in (507, Code.RESOURCE_EXHAUSTED):
            self.pause_until = time.monotonic() + 0.5  # or downloads would never find room
        if cause not in EXCUSED:
            self.model.breaches.append(f"unexplained status: {key}, {cause}")
        return False, None

    def ask(self, key, verb, *args):
        return ask(self.stack, key, verb, *args, dice=self.dice)

    def change(self, what, subject, version, call):
        change = self.model.begin(subject, version)
        change.end(self.attempt(subject, call)[0])
        if change.is_acknowledged:
            self.count(what)
        return change.is_acknowledged

    def write(self, key):
        version = next(self.numbers) if PROTOCOLS[key.protocol].overwrites else 0
        body = body_of(key, version)
        is_acknowledged = self.change(
            f"writes: {key.protocol}", key, version, lambda: self.ask(key, "put", body))
        if is_acknowledged or self.dice.random() < 0.3:
            self.written.append(key)
        return is_acknowledged

    def delete(self, key):
        return self.change("deletes", key, None, lambda: self.ask(key, "delete"))

    def clean(self, project):
        client = self.stack.client(project)
        return self.change("cleans", project, None, lambda: expect(client.clean(), 204))

    def read(self, key):
        """Returns what is wrong. While S3 misbehaves a miss proves nothing, but a hit does."""
        began = time.monotonic()
        is_answered, body = self.attempt(key, lambda: self.ask(key, "get"))
        if is_answered:
            self.count("misses" if body is None else "hits")
        if body is None and (self.is_storming or is_answered and not self.proxy):
            return None
        return self.model.judge(key, began, body) if is_answered else f"unanswered: {key}"

    def choose_key(self, dice, client):
        """A few keys that everyone is after, and many that nobody writes twice."""
        protocol, luck = dice.choice(list(PROTOCOLS)), dice.random()
        if PROTOCOLS[protocol].names_blob:
            name = f"own{client}"  # two writes in one: another client's would need a finer model
        elif luck < self.huge_share and protocol != "blob":
            name = f"huge{next(self.numbers)}"
        else:
            name = f"new{next(self.numbers)}" if luck < 0.5 else f"hot{dice.randrange(2)}"
        return Key(dice.choice(PROJECTS), protocol, name)

    def step(self, dice, client):
        luck, key = dice.random(), self.choose_key(dice, client)
        if luck < 0.005:
            return self.clean(dice.choice(CLEANED))
        if luck < 0.03:
            is_own = PROTOCOLS[key.protocol].names_blob
            return self.delete(key if is_own else key._replace(name="hot0"))
        if luck < 0.4 and time.monotonic() >= self.pause_until or not self.written:
            return self.write(key)
        if breach := self.read(dice.choice(self.written[-dice.choice([8, 100, 2000]):])):
            self.model.breaches.append(breach)
        return True

    def run_client(self, client, seed, is_over):
        dice = random.Random(seed)
        while not is_over.is_set():
            is_over.wait(0.01 if self.step(dice, client) else 0.1)

    def kill(self, victim):
        if victim == "app process":
            os.kill(self.dice.choice(wait_for(self.living_app_processes)), signal.SIGKILL)
        else:
            self.stack.kill(victim)
        self.count(f"kills: {victim}")

    def living_app_processes(self):
        with contextlib.suppress(OSError):
            return [pid for pid in self.stack.pool_pids() if len(os.listdir(f"/proc/{pid}/fd")) > 3]

    def storm(self, kills, until=lambda: True):
        victims = ["app process"] * 4 + ["worker"] * 3 + ["pool", "front"]
        is_over = threading.Event()
        self.dice.shuffle(victims)
        self.is_storming = True
        with ThreadPoolExecutor(CLIENTS) as threads:
            clients = [threads.submit(self.run_client, client, self.dice.random(), is_over)
                       for client in range(CLIENTS)]
            try:
                for victim in itertools.islice(itertools.cycle(victims), kills):
                    time.sleep(self.dice.uniform(0, 0.3))  # to be a random moment
                    self.kill(victim)
                wait_for(until, "the workload to have covered everything", timeout=240)
            finally:
                is_over.set()
        self.is_storming = False
        for client in clients:
            client.result()

    def audit(self, keys):
        """With nobody else at work and S3 behaving, a miss counts too."""
        wait_for(self.stack.is_up)
        with ThreadPoolExecutor(4) as threads:
            faults = list(threads.map(self.read, keys))

        # On a loaded machine S3 can still time out. What is lost stays lost.
        for key, fault in zip(keys, faults):
            if fault and fault.startswith(("lost", "unanswered")):
                self.count(f"read again in an audit: {fault.split(':')[0]}")
                fault = self.read(key)
            self.model.breaches += [fault] if fault else []

    def finish(self):
        """Lets the worker catch up, and checks all that is left. Returns the breaches."""
        stack, breaches = self.stack, self.model.breaches
        stack.has_worker = False
        stack.restart(S3_STALL_TIMEOUT=None, S3_LOOKUP_TIMEOUT="1m")
        stack.sql("UPDATE multipart_sessions SET touched_at = touched_at - 3600000")
        stack.once()
        stack.once("orphans")  # the first run may only have finished an interrupted pass
        breaches += [f"left behind: {path}" for path in stack.temp_files()]
        if (fsck := stack.ctl("fsck", check=False)).returncode != 0:
            breaches.append(f"fsck: {fsck.stdout}{fsck.stderr}")

        self.audit(self.model.keys()[-100:])
        stack.evict_all()
        breaches += [f"not evicted: {path}" for path in stack.files()]
        self.audit(self.model.keys())
        self.in_order.shutdown()
        return breaches
