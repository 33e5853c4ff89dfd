"""Filling a store, and looking at what its jobs have made of it."""
import json
import os
from concurrent.futures import ThreadPoolExecutor

from . import KIB, SMALL, new_id

# Large enough for the front server to be asked to send it.
LARGE = SMALL + 72 * KIB


def cas_key(client, id):
    return f"{client.project}/cas/{id[:2]}/{id[2:4]}/{id}"


def put(client, size=KIB, shard=""):
    """Stores a new artifact, whose id starts with `shard`, and returns its id and its bytes."""
    id, body = shard + new_id()[len(shard):], os.urandom(size)
    reply = client.put_cas(id, body)
    assert reply.status == 204, reply
    return id, body


def put_many(client, count, size=KIB, shard=""):
    with ThreadPoolExecutor(8) as threads:
        return dict(threads.map(lambda _: put(client, size, shard), range(count)))


def serves(client, artifacts):
    return all(client.get_cas(id).is_hit(body) for id, body in artifacts.items())


def fill(client, count, size):
    """One after the other, and so in a known order of use; and in one shard of five folders."""
    return dict(put(client, size, "ABCD") for _ in range(count))


def on_disk(stack, under=""):
    return {path.name for path in stack.files(under)}


def room_taken(stack):
    """What the artifacts and their folders take, as du has it."""
    return sum(path.stat().st_blocks * 512 for path in stack.storage.rglob("*")
               if ".larder" not in path.parts)


def problems(stack):
    return json.loads(stack.ctl("status", "--json").stdout)["problems"]


def queued(stack):
    return [key for key, in stack.sql("SELECT key FROM transfers ORDER BY key")]


def remove_database(stack, name="metadata"):
    """The log goes first: once the database has gone, a new one may be made at any moment."""
    for path in sorted(stack.data.glob(f"{name}.db*"), reverse=True):
        path.unlink()


def age(path, seconds):
    then = path.lstat().st_mtime - seconds
    os.utime(path, (then, then), follow_symlinks=False)


def plant(path, body=b"planted", seconds_old=0):
    """Puts a file in place behind Larder's back."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(body)
    age(path, seconds_old)
    return path
