"""Running real build tools with the lines that the manual gives for them."""
import re
import subprocess

from . import TOP
from .stack import clean_env

NODE_MODULES = TOP / "tests/clients/node_modules"


def manual_lines(tool):
    """The code blocks of a tool's section in docs/clients.md."""
    section = (TOP / "docs/clients.md").read_text().split(f"\n## {tool}\n")[1].split("\n## ")[0]
    return re.findall(r"^```\w+\n(.*?)^```", section, re.M | re.S)


class Workspace:
    """A project's folder, with a home of its own so that no local cache is shared."""

    shell = ["bash"]

    def __init__(self, dir, stack, project, files):
        self.dir, self.stack, self.project = dir, stack, project
        for name, text in files.items():
            self.write(name, text)

    def write(self, name, text):
        (self.dir / name).parent.mkdir(parents=True, exist_ok=True)
        (self.dir / name).write_text(text)

    def run(self, script, token, **variables):
        """All that the script prints. It must succeed."""
        env = clean_env(**{
            "HOME": self.dir.parent / "home", "LANG": "C.UTF-8", "LARDER_TOKEN": token,
            "LARDER": f"{self.stack.url}/cache/{self.project}", "LARDER_PROJECT": self.project,
            "LARDER_GRPC": f"grpc://127.0.0.1:{self.stack.grpc_port}", **variables})
        env["PATH"] = f"{NODE_MODULES}/.bin:{env['PATH']}"
        (self.dir.parent / "home").mkdir(exist_ok=True)
        done = subprocess.run(
            [*self.shell, "-ec", script], cwd=self.dir, env=env, text=True, timeout=280,
            stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        assert done.returncode == 0, done.stdout
        return done.stdout

    def commit(self):
        """For a tool that works only in a git repository."""
        self.run("git init -q; git add .; git -c user.name=a -c user.email=a@b commit -qm a", None)

    def stored(self):
        return {path: path.stat().st_mtime_ns for path in self.stack.files(self.project)}


def check_tool(work, script, hit, input, **variables):
    """A miss and a hit; then a reader's hit, and a reader's miss that stores nothing."""
    writer = work.stack.add_token("--project", work.project)
    reader = work.stack.add_token("--project", work.project, "--read-only")
    assert hit not in work.run(script, writer, **variables)
    assert work.stored()
    assert hit in work.run(script, writer, **variables)
    assert hit in work.run(script, reader, **variables)

    # The changed task runs first, so the hit shows that its refused upload left reads on.
    stored = work.stored()
    work.write(input, "int changed;\n")
    output = work.run(script, reader, **variables)
    assert work.stored() == stored
    return output
