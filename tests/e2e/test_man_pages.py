"""The man pages and the sample settings, held against the programs."""
import re
import subprocess

import pytest

from harness import BUILD, TOP
from harness.stack import clean_env

pytestmark = pytest.mark.uninstrumented

MAN = TOP / "docs/man"


def test_mandoc_finds_no_fault():
    done = subprocess.run(["mandoc", "-T", "lint", "-W", "warning", *MAN.iterdir()],
                          capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "")


@pytest.mark.parametrize("program", ["larder-fcgi", "larder-stack", "larder-worker", "larderctl"])
def test_a_page_has_the_options_and_commands_of_the_help(program):
    usage = subprocess.check_output([BUILD / program, "--help"], text=True)
    page, = (path.read_text() for path in MAN.glob(f"{program}.?"))
    page = page.split(".Sh EXAMPLES")[0]
    others = {"once"} if program == "larder-stack" else set()
    assert (set(re.findall(r"\bFl -([a-z-]+)", page)) - {"help", "version"}
            == set(re.findall(r"--([a-z][a-z-]+)", usage)) - {"help", "version"} - others)
    if program in ("larder-worker", "larderctl"):
        assert (set(re.findall(r"^\.It Cm ([a-z-]+)", page, re.M))
                == set(re.findall(r"^  ([a-z][a-z-]+)", usage, re.M)))


def test_larder_conf_has_every_setting_with_its_default():
    table = (TOP / "lib/settings/table.c").read_text().replace('LOCALSTATEDIR "', '"/var')
    page = (MAN / "larder.conf.5").read_text()
    defined = dict(re.findall(r'\{ SETTING\((\w+), \w+, \w+\)(?:,\s+"([^"]*)")?', table))
    assert len(defined) == table.count("{ SETTING(")
    assert dict(re.findall(r"^\.It Ev (\w+) Ns =(\S*)", page, re.M)) == defined


def test_the_sample_sets_nothing_and_is_valid_once_uncommented(tmp_path):
    sample = (TOP / "deploy/larder.conf").read_text()
    assert not re.search(r"^[^#\n]", sample, re.M)
    text, count = re.subn(r"^#(?=\w+=)", "", sample, flags=re.M)
    assert count > 0
    (tmp_path / "larder.conf").write_text(text)
    done = subprocess.run(
        [BUILD / "larderctl", "--config", tmp_path / "larder.conf", "token", "list"],
        env=clean_env(DATA_DIR=tmp_path / "data"), capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
