"""Fixtures for the clients in the root that tests/clients/check makes. Run them through it."""
import contextlib
import os
import socket

import pytest

from harness import new_project
from harness.stack import Stack
from harness.tools import Workspace
from harness.tuist import TuistServer


class RootWorkspace(Workspace):
    """Its scripts run in the root, where its folder has the same path."""

    @property
    def shell(self):
        return ["unshare", "--root", os.environ["CLIENTS_ROOT"], "--wd", self.dir, "bash"]


@pytest.fixture(scope="session", autouse=True)
def only_loopback():
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "run tests/clients/check"


@pytest.fixture
def workspace(tmp_path):
    """Takes the files, and the settings of a stack with TLS that is started for them."""
    with contextlib.ExitStack() as cleanup:
        def make(files, project=None, **settings):
            stack = Stack(tmp_path / "stack", tls=True, **settings).start()
            cleanup.callback(stack.stop)
            cleanup.callback(lambda: print(stack.log()[-4000:]))
            return RootWorkspace(tmp_path / "work", stack, project or new_project(), files)
        yield make


@pytest.fixture
def tuist():
    server = TuistServer()
    yield server
    server.stop()
