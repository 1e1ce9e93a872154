"""The lock that is held while the price and energy libraries are imported or called."""

import os
import threading

LOADING = threading.Lock()

if hasattr(os, "register_at_fork"):
    # A fork waits for the lock. A child forked during another thread's import would inherit half a
    # module, and a lock that nobody releases.
    os.register_at_fork(
        before=LOADING.acquire, after_in_parent=LOADING.release, after_in_child=LOADING.release
    )
