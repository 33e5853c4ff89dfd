"""A short, seeded run of every fuzz target. `make fuzz` is the long one."""
import re
import subprocess

import pytest

from harness import TOP
from harness.stack import clean_env


@pytest.mark.uninstrumented  # it makes a build of its own, with the sanitizers
def test_no_target_finds_a_fault():
    done = subprocess.run([TOP / "tests/fuzz/run", "1"], env=clean_env(FUZZ_SEED=1), text=True,
                          capture_output=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    counts = dict(re.findall(r"^(\S+): (\d+) inputs, no fault$", done.stdout, re.M))
    assert set(counts) == {path.stem for path in TOP.glob("tests/fuzz/*.c")}
    assert all(int(count) > 0 for count in counts.values())
