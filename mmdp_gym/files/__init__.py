"""Problems, plans, limits and tables on disk."""

from mmdp_gym.files.csv_writer import write_csv
from mmdp_gym.files.export import export_policies, export_policy
from mmdp_gym.files.formats import load_plan, load_problem, save_plan, save_problem
from mmdp_gym.files.sheets.limits import read_limits
from mmdp_gym.files.sheets.observed_states import read_states

__all__ = [
    "export_policies",
    "export_policy",
    "load_plan",
    "load_problem",
    "read_limits",
    "read_states",
    "save_plan",
    "save_problem",
    "write_csv",
]
