"""Holds a fit still at a chosen moment, so that a fault comes at the same point however busy the machine is.

The file /data/hold has a pattern. Once a file matches that, the next process to begin an output renames /data/hold to
/data/held, and waits until that is removed.
"""

import glob
import os
import sys
import time

HOLD, HELD = "/data/hold", "/data/held"


def hold(event, arguments):
    if event == "open" and str(arguments[0]).endswith(".partial") and os.path.exists(HOLD):
        with open(HOLD) as file:
            if not glob.glob(file.read(), root_dir="/data"):
                return
        os.rename(HOLD, HELD)
        while os.path.exists(HELD):
            time.sleep(0.1)


if os.path.exists(HOLD):
    sys.addaudithook(hold)
