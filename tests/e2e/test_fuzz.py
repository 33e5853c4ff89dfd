"""A short, seeded run of every fuzz target. `make fuzz` is the long one."""
import re
import subprocess

import pytest

from harness import TOP
from harness.stack import clean_env

RUNS = 20000


@pytest.mark.uninstrumented  # it makes a build of its own, with the sanitizers
def test_no_target_finds_a_fault():
    # The limit is on each process's CPU time, which does not grow with the machine's load.
    # libFuzzer itself fails an input that hangs.
    done = subprocess.run(["prlimit", "--cpu=300", TOP / "tests/fuzz/run"], text=True,
                          env=clean_env(FUZZ_SEED=1, FUZZ_RUNS=RUNS), capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr
    counts = dict(re.findall(r"^(\S+): (\d+) inputs, no fault$", done.stdout, re.M))
    assert set(counts) == {path.stem for path in TOP.glob("tests/fuzz/*.c")}
    assert all(int(count) >= RUNS for count in counts.values())
