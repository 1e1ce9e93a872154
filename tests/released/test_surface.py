"""Nothing that a release offered is gone, and nothing new is demanded of its users."""

from pathlib import Path

from tests.released.surface import surface

RELEASES = sorted(Path(__file__).parent.glob("*/surface.txt"))
REQUIRED = "required of "


def breaks(released, now):
    gone = {line for line in released - now if not line.startswith(REQUIRED)}
    demanded = {
        line
        for line in now - released
        if line.startswith(REQUIRED) and line.removeprefix(REQUIRED).split(": ")[0] in released
    }
    return sorted(gone | demanded)


def test_the_surface_of_every_release_is_still_there():
    now = set(surface())
    assert RELEASES
    for path in RELEASES:
        released = set(path.read_text().splitlines())
        assert breaks(released, now) == []
        # The comparison does notice a loss, and a new demand.
        lost, demand = "command serve --db", f"{REQUIRED}command ls: --agent"
        assert breaks(released, now - {lost} | {demand}) == [lost, demand]
