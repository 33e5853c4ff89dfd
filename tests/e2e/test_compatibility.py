"""Whatever was written against the released Larder works with this one."""
import json
import re
import subprocess

import pytest

from harness import BUILD, KIB, MIB
from harness.model import Key, body_of
from harness.protocols import PROTOCOLS, ask
from harness.release import PROGRAMS
from harness.stack import clean_env
from harness.store import LARGE, put, serves

JOBS = "clean", "orphans", "upload", "hydrate", "evict", "kv-evict", "maintain"

# Every command and flag of the release, but for those of larder-stack.
COMMANDS = [
    *(f"{program} {flag}" for program in PROGRAMS for flag in ("--help", "-h", "--version")),
    "larder-fcgi --routes", "larder-worker --once",
    *(f"larder-worker --once {job}" for job in JOBS),
    *(f"larderctl {command}" for command in (
        "check", "status", "status --json", "fsck", "fsck --repair", "clean acme/app", "token add",
        "token add one --read-only --account acme", "token add two --project=acme/app",
        "token list", "token revoke one"))]

# Settings that are read only beside others.
NEEDS = {
    f"{name}{suffix}": others for suffix in ("", "_FILE") for name, others in [
        ("AWS_SECRET_ACCESS_KEY", ["AWS_ACCESS_KEY_ID"]),
        ("AWS_SESSION_TOKEN", ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"])]}


def output(program, *args):
    return subprocess.check_output([program, *args], env=clean_env(), text=True)


@pytest.fixture
def old_and_new(make_stack, release):
    return make_stack(build=release.build, worker=False), make_stack(worker=False)


def test_every_route_is_there_with_its_access_and_protocol(release):
    def routes(build):
        rows = map(str.split, output(build / "larder-fcgi", "--routes").splitlines())
        return {(method, *rest) for methods, *rest in rows for method in methods.split(",")}

    assert len(routes(release.build)) > 50
    assert routes(release.build) - routes(BUILD) == set()


def test_every_command_and_flag_works(old_and_new, release):
    for program in PROGRAMS:
        flags = set(re.findall(r"--[\w-]+", output(release.build / program, "--help")))
        used = {word for command in COMMANDS if command.startswith(program)
                for word in re.split("[ =]", command)}
        assert flags - used == {"--config"}, "which Stack.run gives"
    for stack in old_and_new:
        put(stack.client("acme/app"))
        for command in COMMANDS:
            stack.run(*command.split())


def test_larder_stack_takes_every_flag(release):
    usage = output(release.build / "larder-stack", "--help")
    values = {"DIR": "dir", "N": "8080", "SERVER": "nginx", "FILE": "file", "": None}
    flags = re.findall(r"\[(--[\w-]+) ?(\w*)\]", usage)
    assert len(flags) == 6
    words = [word for flag, value in flags for word in (flag, values[value]) if word]
    assert output(BUILD / "larder-stack", *words, "--version").startswith("larder-stack ")


def released_settings(release):
    """By every name that a setting goes by: the default, bounds and choices of a plain value."""
    table = (release.source / "lib/settings/table.c").read_text()
    settings = {}
    for name, type, rest in re.findall(r"\{ SETTING\((\w+), (\w+), \w+\)(.*?)\}", table, re.S):
        rest, _, alias = rest.partition(".alias")
        is_plain = type in ("SIZE", "PERCENT", "DURATION", "NUMBER", "CHOICE", "WORD")
        values = re.findall(r'[" ]([\w-]+)(?=[",])', rest.replace("NULL", "")) if is_plain else []
        for each in name, *re.findall(r'"(\w+)"', alias):
            settings[each] = values
            if type in ("SECRET", "PEM"):
                settings[f"{each}_FILE"] = []
    return settings


def test_every_setting_is_read_and_takes_the_values_that_it_took(old_and_new, release):
    settings = released_settings(release)
    assert len(settings) > 60 and settings["S3_CONCURRENCY"] == ["8", "1", "64"]
    for stack in old_and_new:
        for name, values in settings.items():
            others = dict.fromkeys(NEEDS.get(name, ()), "value")
            refused = stack.ctl("token", "list", check=False, **others | {name: " "})
            assert refused.returncode == 1 and re.search(rf"\b{name}\b", refused.stderr), name
            for value in values:
                stack.ctl("token", "list", **{name: value})


def fields(value, path=""):
    """The path and the type of everything in a JSON value."""
    if isinstance(value, dict):
        return {field for name in value for field in fields(value[name], f"{path}.{name}")}
    if isinstance(value, list):
        return {field for item in value for field in fields(item, f"{path}[]")}
    return {(path, float if type(value) is int else type(value))}


def test_every_metric_and_every_field_of_the_status_is_there(s3_stack, release):
    def names(stack):
        project = stack.client().project
        for protocol in PROTOCOLS:
            key = Key(project, protocol, "name")
            assert ask(stack, key, "get") is None
            ask(stack, key, "put", body_of(key, 0))
            assert ask(stack, key, "get")
        stack.once()
        text = stack.client().request("GET", "/metrics").body.decode()

        # Which statuses were sent depends on how each protocol chose to ask.
        series = re.findall(r"^(larder_\S+) ", re.sub(r'status="\d+"', "status", text), re.M)
        return {*re.findall("^# TYPE .*", text, re.M), *series,
                *fields(json.loads(stack.ctl("status", "--json").stdout))}

    old = names(s3_stack(build=release.build))
    assert "# TYPE larder_hits_total counter" in old
    assert old - names(s3_stack()) == set()


def test_the_releases_nginx_files_work_in_front_of_the_new_pool(s3_stack, release, tmp_path):
    stack = s3_stack(build=release.around_new_programs(tmp_path / "mixed"))
    client = stack.client()
    stored = dict(put(client, size) for size in (1, KIB, LARGE, 3 * MIB))
    keys = [Key(client.project, protocol, "name") for protocol in PROTOCOLS]
    for key in keys:
        ask(stack, key, "put", body_of(key, 0))

    for tier in "disk", "s3":
        assert serves(client, stored)
        assert stack.metric("hits_total", protocol="cas", tier=tier) == len(stored)
        for id, body in stored.items():
            part = client.get_cas(id, {"Range": "bytes=-1"})
            assert (part.status, part.body) == (206, body[-1:])
        assert [key for key in keys if ask(stack, key, "get") != body_of(key, 0)] == []
        stack.evict_all()
        assert stack.files() == []
    assert client.get_cas("absent").is_error(404)
