"""What a client with no good token can cost the node."""
import collections
import contextlib
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import MIB
from harness.blobs import Blob, chunk
from harness.client import read_reply
from harness.jwts import SETTINGS, claims, hs512
from harness.processes import memory


def flood(stack, tokens):
    """Counts the statuses that the tokens get, over four connections."""
    def send(tokens):
        client = stack.client("acme/app")
        with contextlib.closing(client.connect()) as connection:
            for client.token in tokens:
                yield client.over(connection, "GET", client.target("cas/id")).status

    with ThreadPoolExecutor(4) as pool:
        shares = pool.map(lambda start: list(send(tokens[start::4])), range(4))
        return collections.Counter(status for share in shares for status in share)


def bad_tokens(numbers):
    return [f"{'larder_' * (number % 4 == 0)}{number:01000}" for number in numbers]


def test_a_flood_of_bad_tokens_spares_the_server_and_the_good_answers(make_stack, tuist):
    stack = make_stack(worker=False, SERVER_URL=tuist.url, **SETTINGS)
    tuist.projects["good"] = ["acme/app"]
    blob = Blob(stack.client("acme/app", "good")).holding(b"body")

    began = time.monotonic()
    assert set(flood(stack, bad_tokens(range(4000)))) <= {401, 429}
    assert len(tuist.calls) - 1 <= 256 + 40 * (time.monotonic() - began) + 1

    tuist.calls.clear()
    for blob.client.token in ("good", stack.token, hs512(claims(read=["acme/app"]))):
        assert blob.get().is_hit(b"body")
    assert tuist.calls == []


@pytest.mark.uninstrumented
def test_a_flood_of_bad_tokens_takes_no_memory(make_stack, tuist):
    stack = make_stack(worker=False, FCGI_PROCESSES=1, SERVER_URL=tuist.url)
    flood(stack, bad_tokens(range(1000)))
    before = memory(stack.pool_pids(), "VmRSS")
    assert sum(flood(stack, bad_tokens(range(1000, 9000))).values()) == 8000
    assert memory(stack.pool_pids(), "VmRSS") - before < MIB, "the tokens are 8 MB"


@pytest.mark.parametrize("length", [1024 * MIB, None], ids=["with length", "chunked"])
def test_an_unauthorised_body_is_refused_before_its_end_and_written_nowhere(make_stack, length):
    stack = make_stack(worker=False)
    Blob(stack.client()).holding(b"makes the folders")

    # A file that is made and unlinked at once still changes its folder's time.
    folders = [stack.storage / ".larder/tmp", *(stack.dir / "run").glob("nginx-*")]
    before = [folder.stat().st_mtime_ns for folder in folders]
    assert stack.dir / "run/nginx-body" in folders

    for token, status in ((None, 401), ("wrong", 401), (stack.add_token("--read-only"), 403)):
        with Blob(stack.client(token=token)).begin(length) as sock:
            sock.sendall(bytes(8 * MIB) if length else chunk(bytes(8 * MIB)))
            assert read_reply(sock).is_error(status)
    assert [folder.stat().st_mtime_ns for folder in folders] == before
