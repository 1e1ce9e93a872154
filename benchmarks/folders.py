"""Where the benchmarks keep things."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
KEPT = ROOT / ".bench"


@contextmanager
def scratch() -> Iterator[Path]:
    """Beside the checkout, because the system's temporary folder may be in memory."""
    KEPT.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="scratch-", dir=KEPT) as folder:
        yield Path(folder)


def bytes_under(folder: Path) -> int:
    return sum(path.lstat().st_size for path in folder.rglob("*") if not path.is_dir())
