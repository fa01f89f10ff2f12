"""Runs one module of CPython's tests, and prints a line as each test starts and ends.

`run` passes this text to `python3 -c`, natively or on a simulated host. The arguments are the module, how many of
its tests to leave out at the start, and a regular expression that the tests' names must contain.
"""

import fcntl
import os
import re
import shutil
import sys
import tempfile
import unittest

module, done, pattern = sys.argv[1], int(sys.argv[2]), sys.argv[3]
del sys.argv[1:]
# Tests replace the standard streams, and expect low descriptors to be free.
channel = fcntl.fcntl(1, fcntl.F_DUPFD_CLOEXEC, 200)
folder = tempfile.mkdtemp()
os.chdir(folder)


def say(*words):
    os.write(channel, f"\n@@ {' '.join(map(str, words))}\n".encode(errors="backslashreplace"))


def flatten(suite):
    for test in suite:
        yield from flatten(test) if isinstance(test, unittest.TestSuite) else [test]


class Result(unittest.TestResult):
    def startTest(self, test):
        super().startTest(test)
        say("start", places[id(test)], test.id())

    def stopTest(self, test):
        super().stopTest(test)
        problems = [text for _, text in self.errors + self.failures] + ["It passed."] * len(self.unexpectedSuccesses)
        # A subtest that is skipped does not make the whole test a skipped one.
        skips = [reason for it, reason in self.skipped if it is test]
        for line in "\n".join(problems + skips).splitlines():
            say("note", line)
        say("end", "failed" if problems else "skipped" if skips else "passed")
        for outcomes in self.errors, self.failures, self.skipped, self.unexpectedSuccesses:
            outcomes.clear()


from test import support

# These are the defaults of `python3 -m test`.
support.use_resources, support.verbose = [], 0
tests = flatten(unittest.defaultTestLoader.loadTestsFromName("test." + module))
# A network namespace does not confine VSOCK, which leads to the hypervisor.
tests = [it for it in tests if re.search(pattern, it.id()) and "VSOCK" not in it.id()]
places = {id(test): place for place, test in enumerate(tests)}
suite = unittest.TestSuite(tests[done:])
del tests
suite.run(Result())
say("finished")
shutil.rmtree(folder, ignore_errors=True)
