"""With this folder on PYTHONPATH, the installed command runs $BACKUPD_TEST_CLOCK_SHIFT_S ahead."""

import os
import time

_real_time, _shift_s = time.time, float(os.environ.get("BACKUPD_TEST_CLOCK_SHIFT_S", "0"))
time.time = lambda: _real_time() + _shift_s
