"""Building, installing and packaging. tests/package/check goes on from here, in clean roots."""
import contextlib
import os
import re
import subprocess

import pytest

from harness import BUILD, MIB, free_ports, new_id, new_project
from harness.client import Client
from harness.source import FAST

pytestmark = pytest.mark.uninstrumented

PROGRAMS = ["larder-fcgi", "larder-worker", "larderctl"]


def assert_stores_and_fetches(workshop, command, dir):
    port = free_ports(2)
    with contextlib.ExitStack() as cleanup:
        stack = cleanup.enter_context(subprocess.Popen(
            [command, "--dir", dir, "--port", str(port)], stdout=subprocess.PIPE,
            **workshop.options(STORAGE_MAX_SIZE="1G", CFLAGS="-O0")))
        cleanup.callback(stack.terminate)
        assert "ready\n" in stack.stdout
        client = Client(port, (dir / "token").read_text().strip(), new_project())
        id, body = new_id(), os.urandom(MIB)
        assert client.put_cas(id, body).status == 204
        assert client.get_cas(id).is_hit(body)
    assert (dir / "data").stat().st_uid != 0


@pytest.mark.parametrize("program", PROGRAMS)
def test_the_programs_are_hardened(program):
    elf = subprocess.check_output(
        ["readelf", "--wide", "--segments", "--dynamic", "--dyn-syms", BUILD / program], text=True)
    assert re.search(r"\(FLAGS_1\).* NOW .*PIE", elf)
    assert "GNU_RELRO" in elf
    assert re.search(r"GNU_STACK .* RW  ", elf)
    assert "__stack_chk_fail" in elf
    assert re.search(r"__\w+printf_chk", elf)


def test_the_tarball_passes_distcheck(workshop):
    tree = workshop.copy_of_configured(workshop.folder("distcheck"))
    done = workshop.run("make", "distcheck", f"DISTCHECK_CONFIGURE_FLAGS={FAST}", cwd=tree)
    assert "ready for distribution" in done.stdout


def test_the_tarball_has_all_that_building_and_deploying_need(workshop):
    listed = workshop.run("tar", "-tf", workshop.tarball()).stdout.splitlines()
    tracked = workshop.run("git", "ls-files", "build-aux", "deploy", "docs", "sql",
                           cwd=workshop.configured()).stdout.splitlines()
    assert "deploy/quickstart" in tracked
    assert set(tracked) - {name.split("/", 1)[1] for name in listed} == set()


def test_what_the_tarball_installs_runs_without_the_source(workshop):
    stack = workshop.installed() / "bin/larder-stack"
    with workshop.sole_use():
        assert_stores_and_fetches(workshop, stack, workshop.folder("run-tarball"))


def test_a_clone_builds_in_its_own_tree_without_grpc_and_installs(workshop):
    tree = workshop.copy_of_configured(workshop.folder("in-tree"))
    prefix = workshop.folder("in-tree-prefix")
    settings = prefix / "etc/larder/larder.conf"

    def make(target):
        workshop.run("make", target, f"prefix={prefix}", cwd=tree)

    make("install")
    assert workshop.run("git", "status", "--porcelain", cwd=tree).stdout == ""
    needed = workshop.run("readelf", "--dynamic", tree / "larder-fcgi").stdout
    assert "libfcgi" in needed and not re.search("protobuf|zstd", needed)
    assert settings.stat().st_mode & 0o777 == 0o640

    settings.write_text("LOG_LEVEL=debug\n")
    for target in "uninstall", "install":
        make(target)
        assert settings.read_text() == "LOG_LEVEL=debug\n"

    workshop.run("rm", "-rf", tree)
    assert_stores_and_fetches(workshop, prefix / "bin/larder-stack", workshop.folder("run-clone"))


def test_quickstart_works_below_a_folder_with_a_blank(workshop):
    tree = workshop.copy_of_configured(workshop.folder("my larder"))
    assert_stores_and_fetches(workshop, tree / "deploy/quickstart", tree / "larder-data")


def test_configure_refuses_a_source_path_with_a_blank(workshop):
    tree = workshop.copy_of_configured(workshop.folder("blank source"))
    (tree / "config.status").unlink()
    done = workshop.run(tree / "configure", cwd=workshop.folder("blank-build"), check=False)
    assert done.returncode != 0 and "unsafe srcdir" in done.stdout


def test_the_debian_package_satisfies_lintian(workshop):
    tree = workshop.copy_of_configured(workshop.folder("deb"))
    workshop.run("make", "deb", cwd=tree, DEB_CFLAGS_SET="-O0",
                 DEB_BUILD_OPTIONS=f"nocheck noautodbgsym parallel={os.cpu_count()}")
    deb, = tree.glob("packages/larder_*.deb")
    workshop.run("lintian", "--fail-on", "error,warning", deb)

    conffiles = workshop.run("dpkg-deb", "--info", deb, "conffiles").stdout.split()
    assert {"/etc/larder/larder.conf", "/etc/cron.d/larder", "/etc/init.d/larder-fcgi",
            "/etc/nginx/sites-available/larder"} <= set(conffiles)
    assert "system/larder-fcgi.socket" in workshop.run("dpkg-deb", "--contents", deb).stdout


def test_the_rpm_keeps_secrets_from_the_front_server(workshop):
    tree = workshop.copy_of_configured(workshop.folder("rpm"))
    workshop.run("make", "rpm", cwd=tree, CFLAGS="-O0")
    rpm, = (path for path in tree.glob("packages/larder-[0-9]*.rpm") if ".src." not in path.name)
    files = workshop.run(
        "rpm", "--query", "--package", rpm, "--queryformat",
        "[%{FILEMODES:perms} %{FILEUSERNAME}:%{FILEGROUPNAME} %{FILEFLAGS:fflags} %{FILENAMES}\n]")
    assert {
        "-rwxr-xr-x root:root  /usr/bin/larder-fcgi",
        "-rw-r----- root:larder cn /etc/larder/larder.conf",
        "drwxr-s--- larder:larder-front  /var/cache/larder",
        "drwx------ larder:larder  /var/lib/larder",
    } <= set(files.stdout.splitlines())
