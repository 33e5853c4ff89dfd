"""larder-stack, as a newcomer meets it."""
import re
import subprocess


def test_the_lines_that_it_prints_store_and_fetch(make_stack, tmp_path):
    stack = make_stack(tmp_path / "a folder with blanks")
    script = "\n".join(re.findall(r"^  (curl .*)$", stack.banner, re.M))
    assert subprocess.check_output(["bash", "-ec", script], env=stack.env()) == b"hello"
