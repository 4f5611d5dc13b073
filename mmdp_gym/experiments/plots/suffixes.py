"""The kinds of file that a plot can be. Apart from the plots, so that a name is checked without loading matplotlib."""

from mmdp_gym.errors import InputError
from mmdp_gym.files.source import FilePath, as_path

_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def plot_format(path: FilePath) -> str:
    """The format that a plot's file name asks for, such as `png`."""
    suffix = as_path(path).suffix.lower()
    if suffix not in _SUFFIXES:
        raise InputError(f"cannot write {path}: a plot's name must end in {', '.join(_SUFFIXES)}")
    return suffix[1:]
