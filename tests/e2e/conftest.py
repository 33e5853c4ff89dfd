import contextlib
import os
import shutil
import types

import pytest

from harness import TOP
from harness.disks import Disk
from harness.far_s3 import FarS3
from harness.faults import Faults, build_shim
from harness.release import Release
from harness.s3 import Bucket, FaultProxy, S3Server
from harness.source import Workshop
from harness.stack import Stack
from harness.tuist import TuistServer

FRONTS = sorted(path.parent.name for path in TOP.glob("deploy/*/stack.sh"))


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """The long tests first, so that none is left to run alone at the end."""
    def is_long(item):
        return item.get_closest_marker("uninstrumented") or item.path.name == "test_soak.py"

    items.sort(key=lambda item: not is_long(item))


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
def small_disk(tmp_path):
    """
    Makes a disk, which is not yet mounted; takes Disk's size, inodes and journal.
    A stack on it needs STORAGE_MAX_SIZE=None for the marks to follow the disk.
    """
    disks = []

    with contextlib.ExitStack() as cleanup:
        def make(*args, **options):
            disks.append(Disk(tmp_path / f"disk{len(disks)}.img", *args, **options))
            cleanup.callback(disks[-1].remove)
            return disks[-1]
        yield make


@pytest.fixture
def make_stack(tmp_path, small_disk):
    """
    Starts a stack for this test alone; takes Stack's arguments. Its log is shown on failure.
    It asks for small_disk so that the stacks stop before the disks go.
    """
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
    """LARDER_TEST_S3_PORT names another server on 127.0.0.1, which must know the same keys."""
    if port := os.environ.get("LARDER_TEST_S3_PORT"):
        yield types.SimpleNamespace(port=int(port))
        return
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
def s3_stack(make_stack, bucket, proxy):
    """Like make_stack: on `bucket`, through `proxy`, and by default without a worker."""
    defaults = {"worker": False, **bucket.settings(proxy.port)}
    return lambda **options: make_stack(**{**defaults, **options})


@pytest.fixture
def far():
    with FarS3() as far:
        yield far


@pytest.fixture
def far_stack(make_stack, far):
    """Like s3_stack, on a stand-in that is 25 ms away."""
    return lambda **options: make_stack(**{"worker": False, **far.settings(), **options})


@pytest.fixture(scope="session")
def shim(tmp_path_factory):
    return build_shim(tmp_path_factory.mktemp("shim"))


@pytest.fixture
def faults(shim, tmp_path):
    """Use with make_stack(**faults.settings)."""
    return Faults(shim, tmp_path / "faults")


@pytest.fixture
def tuist():
    server = TuistServer()
    yield server
    server.stop()


@pytest.fixture(scope="session")
def workshop(tmp_path_factory):
    return Workshop(tmp_path_factory)


@pytest.fixture(scope="session")
def release():
    return Release()
