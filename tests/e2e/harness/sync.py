"""Nodes that tell each other of removals, and a workload that checks that they do."""
import collections
import contextlib
import itertools
import math
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from . import wait_for
from .model import Key, body_of, version_in
from .protocols import PROTOCOLS, ask, expect
from .workload import PROJECTS, Workload

ANNOUNCEMENTS = "SELECT name FROM announcements"


def wait_until_announced(stack):
    """Returns the names of the announcements that the node knows, its own among them."""
    wait_for(lambda: not stack.sql("SELECT 1 FROM removals WHERE owes_cluster"), "the announcement",
             timeout=120)
    return set(stack.sql(ANNOUNCEMENTS))


def wait_until_heard(origin, others):
    """A node records an announcement in the commit that makes it count. Its next sync is later."""
    names = wait_until_announced(origin)
    for stack in others:
        wait_for(lambda: names <= set(stack.sql(ANNOUNCEMENTS)), "a node to hear", timeout=120)
        runs = stack.metric("job_runs_total", task="sync")
        wait_for(lambda: stack.metric("job_runs_total", task="sync") > runs, "its sync to end")


Write = collections.namedtuple("Write", "writer node began ended is_acknowledged")
Removal = collections.namedtuple("Removal", "project key writer began ended heard")


class ClusterWorkload(Workload):
    """
    Clients use any node, while removals are made, processes are killed and S3 misbehaves. Nodes do
    not pass writes on, so any version may be a hit, but none that was written before a removal
    that all have heard. A key that no removal can have touched is a hit where it was written.
    """
    WRITERS = "main", "pulls"

    def __init__(self, nodes, proxy, seed):
        super().__init__(nodes[0], proxy, seed)
        self.nodes, self.writes, self.removals = nodes, collections.defaultdict(dict), []
        self.tokens = {
            (node, name): node.add_token(name) for node in nodes for name in self.WRITERS}

    def write_on(self, node, key, writer):
        version = next(self.numbers)
        self.writes[key][version] = write = Write(writer, node, time.monotonic(), math.inf, False)
        is_acknowledged, _ = self.attempt(key, lambda: ask(
            node, key, "put", body_of(key, version), token=self.tokens[node, writer]))
        if is_acknowledged:
            self.writes[key][version] = write._replace(ended=time.monotonic(), is_acknowledged=True)
            self.count("writes")
        self.written.append(key)

    @staticmethod
    def selects(removal, key, write):
        return (removal.project == key.project and removal.key in (None, key)
                and removal.writer in (None, write.writer))

    def read_on(self, node, key):
        began = time.monotonic()
        _, body = self.attempt(key, lambda: ask(node, key, "get"))
        self.count("misses" if body is None else "hits")
        if body is not None and (write := self.writes[key].get(version_in(key, body))) is None:
            self.model.breaches.append(f"wrong bytes: {key}")
        elif body is not None and any(
                self.selects(removal, key, write) and write.ended < removal.began
                and removal.heard < began for removal in list(self.removals)):
            self.model.breaches.append(f"stale: {key} on node {self.nodes.index(node)}")
        return body is not None

    def step(self, dice, client):
        node, luck = dice.choice(self.nodes), dice.random()
        if luck < 0.35 or not self.written:
            name = f"new{next(self.numbers)}" if luck < 0.2 else f"hot{dice.randrange(2)}"
            protocol = dice.choice([each for each in PROTOCOLS if each != "blob"])
            key = Key(dice.choice(PROJECTS), protocol, name)
            self.write_on(node, key, dice.choice(self.WRITERS))
        else:
            self.read_on(node, dice.choice(self.written[-dice.choice([8, 100, 2000]):]))
        return True

    @staticmethod
    def run_rm(node, project):
        """It fails if S3 does, but says that the removal stands."""
        done = node.ctl("rm", project, "--writer", "pulls", check=False)
        assert done.returncode == 0 or "will go on" in done.stderr, done.stderr

    def remove(self, node, how):
        """Returns whether it was acknowledged."""
        key = self.dice.choice(self.written[-20:])
        self.removals.append(Removal(key.project, key if how == "delete" else None,
                                     "pulls" if how == "rm" else None, time.monotonic(), math.inf,
                                     math.inf))
        is_acknowledged, _ = self.attempt(key, {
            "delete": lambda: ask(node, key, "delete"),
            "clean": lambda: expect(node.client(key.project).clean(), 204),
            "rm": lambda: self.run_rm(node, key.project)}[how])
        self.removals[-1] = self.removals[-1]._replace(ended=time.monotonic())
        self.count(f"removals: {how}")
        return is_acknowledged

    def round(self, how, victim):
        """One removal, and a kill while it is on its way. A node that is down hears at start."""
        origin, other, third = self.dice.sample(self.nodes, 3)
        if victim == "node":
            third.crash()
        is_acknowledged = self.remove(origin, how)
        if victim != "node":
            self.dice.choice(self.nodes).kill(victim, signal.SIGKILL)
        self.count(f"kills: {victim}")
        wait_until_heard(origin, [other] if victim == "node" else [other, third])
        if is_acknowledged:
            self.removals[-1] = self.removals[-1]._replace(heard=time.monotonic())
        if victim == "node":
            third.start()
        for key in self.written[-20:]:
            self.read_on(third, key)

    def storm(self, rounds):
        hows = itertools.cycle(["delete", "rm", "clean", "delete"])
        victims = itertools.cycle(["node", "worker", "pool"])
        is_over, self.is_storming = threading.Event(), True
        with ThreadPoolExecutor(4) as threads, contextlib.ExitStack() as end:
            end.callback(is_over.set)
            clients = [threads.submit(self.run_client, client, self.dice.random(), is_over)
                       for client in range(4)]
            for _ in range(rounds):
                writes = self.tally["writes"]
                wait_for(lambda: self.tally["writes"] >= writes + 10, "writes", timeout=120)
                self.round(next(hows), next(victims))
        self.is_storming = False
        for client in clients:
            client.result()

    def is_untouched(self, key):
        [write, *others] = self.writes[key].values()
        return write.is_acknowledged and not others and not any(
            self.selects(removal, key, write) and write.began < removal.ended
            for removal in self.removals)

    def finish(self):
        """Lets the workers catch up, and checks every key from the bucket alone."""
        for node in self.nodes:
            node.has_worker = False
            node.restart(S3_STALL_TIMEOUT=None, S3_LOOKUP_TIMEOUT="1m")
        for node in self.nodes:
            wait_until_heard(node, self.nodes)
        for node in self.nodes * 2:
            node.once()
        for node in self.nodes:
            node.evict_all()
        for key in list(self.writes):
            if not self.read_on(self.dice.choice(self.nodes), key) and self.is_untouched(key):
                self.model.breaches.append(f"lost: {key}")
            self.count("spared" if self.is_untouched(key) else "perhaps removed")
        self.in_order.shutdown()
        return self.model.breaches
