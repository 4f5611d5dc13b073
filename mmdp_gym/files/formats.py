"""Loading, in whichever format a file's content shows."""

from mmdp_gym.errors import InputError
from mmdp_gym.files.source import FilePath, reading
from mmdp_gym.files.text import unicode_encoding
from mmdp_gym.files.toolbox import read_toolbox
from mmdp_gym.problem import Problem


def load_problem(path: FilePath) -> Problem:
    """Open a problem in ConstrainedPlanningToolbox XML, plain or gzipped."""
    with reading(path) as file:
        head = file.peek()
        if head.decode(unicode_encoding(head), "replace").lstrip().startswith("<"):
            return read_toolbox(file)
        raise InputError("not a problem file")
