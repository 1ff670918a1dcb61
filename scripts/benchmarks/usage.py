"""Run a command, then print its seconds and peak megabytes.

A process counts its parent's memory as its own, so this small one stands between them.
"""

import os
import sys
import time

if __name__ == "__main__":
    start = time.perf_counter()
    _, status, usage = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ), 0)
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    print(f"\n{time.perf_counter() - start} {usage.ru_maxrss * bytes_per_unit / 1e6}")
    sys.exit(os.waitstatus_to_exitcode(status))
