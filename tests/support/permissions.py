"""Who can read what a command wrote. The tests run under umask 022."""


def open_to_others(folder):
    """The names of all that is in the folder, at any depth, and is not for its owner alone."""
    paths = [*folder.rglob("*")]
    assert paths
    return sorted(str(path.relative_to(folder)) for path in paths if path.stat().st_mode & 0o077)


def mode(path):
    return path.stat().st_mode & 0o7777
