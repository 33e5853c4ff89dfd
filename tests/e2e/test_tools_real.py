"""
Real build tools, set up as the manual says. Each build starts with an empty local cache, and its
own output says whether it was a hit.
"""
import json
import os

import pytest

from harness import MIB, new_project, wait_for
from harness.tools import NODE_MODULES, Workspace, check_tool, manual_lines


@pytest.fixture
def workspace(stack, tmp_path):
    return lambda files: Workspace(tmp_path / "work", stack, new_project(), files)


def test_ccache(workspace):
    work = workspace({"a.c": "int a;\n", "b.c": "int b;\n"})
    script = manual_lines("ccache")[0] + """
        rm -rf ~/.cache; ccache gcc -c a.c; ccache gcc -c b.c; test -s a.o; ccache --print-stats"""
    assert "remote_storage_hit\t1" in check_tool(work, script, "remote_storage_hit\t2", "a.c")


def test_ccache_in_its_bazel_layout(workspace):
    work = workspace({"a.c": "int a;\n"})
    script = manual_lines("ccache")[0].replace("/ccache|", "/bazel|layout=bazel|") + """
        rm -rf ~/.cache; ccache gcc -c a.c; ccache --print-stats"""
    check_tool(work, script, "remote_storage_hit\t1", "a.c")


@pytest.mark.uninstrumented
def test_gradle(workspace):
    work = workspace({"a.txt": "a", "b.txt": "b", "build.gradle": """
        ['a', 'b'].each { name ->
            task(name) {
                inputs.file "${name}.txt"
                outputs.file "out/$name"
                outputs.cacheIf { true }
                doLast { file("out/$name").text = file("${name}.txt").text }
            }
        }
        b.mustRunAfter a
        """, "settings.gradle": manual_lines("Gradle")[0]})
    script = """
        rm -rf out .gradle ~/caches/build-cache-*
        gradle --no-daemon --build-cache --console plain -g ~ a b; cmp a.txt out/a"""
    output = check_tool(work, script, ":a FROM-CACHE", "a.txt",
                        GRADLE_OPTS="-XX:TieredStopAtLevel=1 -Xshare:auto")
    assert ":b FROM-CACHE" in output and "disabled" not in output


def javascript_files(extra):
    files = {".gitignore": "node_modules\nout\n.nx\n.turbo\n", **extra, "package.json": """{
        "name": "root", "packageManager": "npm@10.0.0", "workspaces": ["a", "b"]}"""}
    for name in "ab":
        files[f"{name}/input"] = name
        files[f"{name}/package.json"] = f"""{{
            "name": "{name}", "scripts": {{"build": "mkdir -p out && cp input out/"}}}}"""
    files["package-lock.json"] = """{"lockfileVersion": 3, "packages": {
        "": {"workspaces": ["a", "b"]}, "a": {"name": "a"}, "b": {"name": "b"}}}"""
    return files


def test_turborepo_with_signed_artifacts(workspace):
    work = workspace(javascript_files({"turbo.json": """{
        "remoteCache": {"signature": true},
        "tasks": {"build": {"inputs": ["input"], "outputs": ["out/**"]}}}"""}))
    script = manual_lines("Turborepo")[0] + """
        rm -rf .turbo */out; turbo run build --concurrency=1 --cache=remote:rw
        cmp a/input a/out/input"""
    output = check_tool(
        work, script, "a:build: cache hit", "a/input", TURBO_TELEMETRY_DISABLED=1, DO_NOT_TRACK=1,
        TURBO_NO_UPDATE_NOTIFIER=1, TURBO_DAEMON="false", TURBO_REMOTE_CACHE_SIGNATURE_KEY="k" * 32,
        NPM_CONFIG_UPDATE_NOTIFIER="false")
    assert "b:build: cache hit" in output


def test_nx(workspace):
    work = workspace(javascript_files({"nx.json": """{
        "analytics": false, "targetDefaults": {"build": {"cache": true,
            "inputs": ["{projectRoot}/input"], "outputs": ["{projectRoot}/out"]}}}"""}))
    os.symlink(NODE_MODULES, work.dir / "node_modules")
    script = manual_lines("Nx")[0] + """
        rm -rf .nx ~/.nx */out; nx run-many -t build --parallel=1 --output-style=static
        cmp a/input a/out/input"""
    output = check_tool(
        work, script, "a:build  [remote cache]", "a/input", NX_DAEMON="false", NX_NO_CLOUD="true",
        NX_ISOLATE_PLUGINS="false", NO_COLOR=1, NPM_CONFIG_UPDATE_NOTIFIER="false")
    assert "b:build  [remote cache]" in output


# Without PROTO_OFFLINE, moon would probe public hosts to learn whether it is online.
MOON_OFFLINE = {"MOON_TELEMETRY": "false", "PROTO_OFFLINE": 1, "NO_COLOR": 1}
MOON_BUILD = """
    rm -rf .moon/cache ~/.moon */out; moon run :build --concurrency 1
    cmp a/input a/out/input; cmp b/input b/out/input"""


def moon_files(extra=""):
    files = {".gitignore": "out\n.moon/cache\n",
             ".moon/workspace.yml": "projects: [a, b]\n" + manual_lines("moon")[0] + extra}
    for name in "ab":
        files[f"{name}/input"] = name
        files[f"{name}/moon.yml"] = """tasks: {build: {
            script: "mkdir -p out && cp input out/", inputs: [input], outputs: [out]}}"""
    return files


def test_moon_with_its_default_instance_name(workspace):
    work = workspace(moon_files())
    work.commit()
    output = check_tool(work, manual_lines("moon")[1] + MOON_BUILD, "a:build (cached from remote",
                        "a/input", **MOON_OFFLINE)
    assert "b:build (cached from remote" in output


def test_moon_over_tls_with_zstd(make_stack, tmp_path):
    stack = make_stack(tls=True, worker=False)
    work = Workspace(tmp_path / "work", stack, new_project(), {
        **moon_files("  tls: {cert: cert.pem}\n"), "b/input": os.urandom(5 * MIB).hex(),
        "cert.pem": (stack.dir / "tls/cert.pem").read_text()})
    work.commit()

    def hits():
        return work.run(
            manual_lines("moon")[1] + MOON_BUILD, stack.token, **MOON_OFFLINE,
            LARDER_GRPC=f"grpcs://127.0.0.1:{stack.tls_port}", MOON_REMOTE_CACHE_COMPRESSION="zstd",
            MOON_REMOTE_CACHE_INSTANCE_NAME=work.project).count("(cached from remote")

    # moon connects in the background, and does not ask about a task that starts before it has.
    assert hits() == 0
    wait_for(lambda: hits() == 2, "a run that connects in time", timeout=240)
    assert work.stored()


def test_rush(workspace):
    config, lines = manual_lines("Rush")
    version = json.loads((NODE_MODULES / "@microsoft/rush/package.json").read_text())["version"]

    # With the version that is installed, and the flag that `rush install` leaves, it fetches
    # nothing.
    work = workspace({".gitignore": "out\ntemp\nrush-logs\n", "common/temp/last-link.flag": "{}",
                      "rush.json": json.dumps({
                          "rushVersion": version, "npmVersion": "10.0.0",
                          "projectFolderMinDepth": 1, "suppressNodeLtsWarning": True, "projects": [
                              {"packageName": name, "projectFolder": name} for name in "ab"]})})
    work.write("common/config/rush/npm-shrinkwrap.json", "{}")
    work.write("common/config/rush/build-cache.json", config.replace(
        "https://cache.example.com/cache/acme/app", f"{work.stack.url}/cache/{work.project}"))
    for name in "ab":
        work.write(f"{name}/input", name)
        work.write(f"{name}/package.json", json.dumps({
            "name": name, "version": "1.0.0", "scripts": {"build": "mkdir out && cp input out/"}}))
        work.write(f"{name}/config/rush-project.json", """{
            "operationSettings": [{"operationName": "build", "outputFolderNames": ["out"]}]}""")

    # Rush asks three times after a miss, with pauses of seconds that no setting shortens.
    work.write("hurry.js", "require('@rushstack/node-core-library').Async.sleepAsync = () => {};")
    work.commit()
    script = lines + """
        rm -rf common/temp/build-cache */.rush */out; rush build --parallelism 1
        cmp a/input a/out/input"""
    output = check_tool(work, script, '"b" was restored from the build cache', "b/input",
                        NODE_PATH=NODE_MODULES, NODE_OPTIONS=f"--require {work.dir}/hurry.js")
    assert '"a" was restored from the build cache' in output


def test_metro(workspace):
    (config,) = manual_lines("Metro")
    work = workspace({"a": "a", "b": "b", "metro.config.js": config, "build.js": """
        const { Cache, stableHash } = require('metro-cache');
        const cache = new Cache(require('./metro.config.js').cacheStores);
        (async () => {
          for (const name of ['a', 'b']) {
            const code = require('fs').readFileSync(name, 'utf8').repeat(100000);
            const key = stableHash(code), found = await cache.get(key);
            if (found === null) await cache.set(key, { code });
            else console.log(name, found.code === code ? 'hit' : process.exit(1));
          }
        })();
        """})
    assert check_tool(work, "node build.js", "a hit", "a", NODE_PATH=NODE_MODULES) == "b hit\n"


def test_webdav_client_in_place_of_sccache(workspace):
    work = workspace({"object": "x" * 300000})
    script = manual_lines("sccache")[0] + """
        export RCLONE_WEBDAV_URL=$SCCACHE_WEBDAV_ENDPOINT
        export RCLONE_WEBDAV_BEARER_TOKEN=$SCCACHE_WEBDAV_TOKEN
        rclone -q copyto object :webdav:a/b/c/abc123
        rclone -q lsjson --stat :webdav:a/b/c/abc123
        rclone -q copyto :webdav:a/b/c/abc123 copy; cmp object copy
        rclone -q moveto :webdav:a/b/c/abc123 gone"""
    assert '"Size": 300000' in work.run(script, work.stack.token)
    assert not work.stored()
