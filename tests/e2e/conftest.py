import contextlib
import shutil

import pytest

from harness import TOP
from harness.s3 import Bucket, FaultProxy, S3Server
from harness.stack import Stack
from harness.tuist import TuistServer

FRONTS = sorted(path.parent.name for path in TOP.glob("deploy/*/stack.sh"))


@pytest.fixture(scope="session")
def shared_stacks(tmp_path_factory):
    """One stack with the default settings for each front server, started when first wanted."""
    stacks = {}
    with contextlib.ExitStack() as cleanup:
        def get(front):
            if front not in stacks:
                stacks[front] = Stack(tmp_path_factory.mktemp(front), front).start()
                cleanup.callback(stacks[front].stop)
            return stacks[front]
        yield get


@pytest.fixture
def stack(shared_stacks):
    """Behind nginx, and shared with other tests: keep to a project of your own."""
    return shared_stacks("nginx")


@pytest.fixture(params=FRONTS)
def any_stack(request, shared_stacks):
    """Like `stack`, once behind each front server."""
    return shared_stacks(request.param)


@pytest.fixture
def make_stack(tmp_path):
    """Starts a stack for this test alone; takes Stack's arguments. Its log is shown on failure."""
    stacks = []

    def finish(stack):
        stack.stop()
        print(f"--- {stack.dir}\n{stack.log()[-4000:]}")
        shutil.rmtree(stack.storage, ignore_errors=True)

    with contextlib.ExitStack() as cleanup:
        def make(dir=None, **options):
            stacks.append(Stack(dir or tmp_path / f"stack{len(stacks)}", **options))
            cleanup.callback(finish, stacks[-1])
            return stacks[-1].start()
        yield make


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    server = S3Server(tmp_path_factory.mktemp("s3"))
    yield server
    server.stop()


@pytest.fixture
def bucket(s3_server):
    return Bucket(s3_server.port)


@pytest.fixture
def proxy(s3_server):
    """Use with bucket.settings(proxy.port)."""
    proxy = FaultProxy(s3_server.port)
    yield proxy
    proxy.stop()


@pytest.fixture
def tuist():
    server = TuistServer()
    yield server
    server.stop()
