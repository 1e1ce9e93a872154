"""The lock under which the price and energy libraries are imported and asked."""

import os
import threading

LOADING = threading.Lock()

if hasattr(os, "register_at_fork"):
    # A child forked in the middle of another thread's import would inherit half a module, and a
    # lock that nobody releases.
    os.register_at_fork(
        before=LOADING.acquire, after_in_parent=LOADING.release, after_in_child=LOADING.release
    )
