"""Problems, plans, limits and tables on disk."""

from mmdp_gym.files.csv_writer import write_csv
from mmdp_gym.files.formats import load_problem

__all__ = ["load_problem", "write_csv"]
