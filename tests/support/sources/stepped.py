"""`python -m tests.support.sources.stepped SECONDS ARGUMENTS`: bupu, in a process whose wall clock is so far ahead.

SIGUSR1 puts it half an hour ahead, and SIGUSR2 puts it right. The machine's clock is not touched. It does its slow
imports, prints a line, and waits for its input to end. So a restart takes about as long on a busy machine.
"""

import importlib
import runpy
import signal
import sys
import time

AHEAD = 1800

if __name__ == "__main__":
    error, true_time = [float(sys.argv.pop(1))], time.time
    time.time = lambda: true_time() + error[-1]
    signal.signal(signal.SIGUSR1, lambda *_: error.append(AHEAD))
    signal.signal(signal.SIGUSR2, lambda *_: error.append(0))
    for module in ("bupu_cli.commands.gateway", "bupu_cli.parser", "bupu_producers.nearest_poa", "pyproj"):
        importlib.import_module(module)
    print(flush=True)
    sys.stdin.read()
    runpy.run_module("bupu_cli", run_name="__main__")
