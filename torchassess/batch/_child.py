"""Run the command line in a process that ends when its standard input closes.

A job's parent holds that pipe open, so a parent that is killed leaves no fit running.
"""

import os
import runpy
import threading


def _end_with_parent() -> None:
    os.read(0, 1)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    runpy.run_module("torchassess", run_name="__main__")
