import os
import subprocess
import sys

import pytest

from gridtwin.benchmarks.stress.pinning import pinned, share_cores
from gridtwin.errors import InputError

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux pins processes")


def test_workers_get_a_core_each_of_those_allowed_and_one_must_be_left(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {9, 2, 4, 7})
    assert share_cores(2) == [{2}, {4}, {7, 9}]
    with pytest.raises(InputError, match=r"for the rest: 5\. This process may use 4"):
        share_cores(4)


def test_a_system_that_cannot_pin_says_so(monkeypatch):
    monkeypatch.delattr(os, "sched_getaffinity")
    with pytest.raises(InputError, match="Leave out --pin"):
        share_cores(1)


def test_a_child_stays_pinned_and_its_parent_does_not():
    allowed = os.sched_getaffinity(0)
    program = "import os; input(); print(*os.sched_getaffinity(0))"
    with pinned({max(allowed)}):
        child = subprocess.Popen(
            [sys.executable, "-c", program], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
    assert os.sched_getaffinity(0) == allowed
    assert int(child.communicate(b"\n")[0]) == max(allowed)
