"""Studies of a line, and fitting one to records. The commands are thin layers over these.

Pictures are in `buffer_lab.plots` and the page is in `buffer_lab.report`. They load Matplotlib.
"""

import buffer_env  # noqa: F401 (First, so that the source's digest is taken first.)
from buffer_lab.fitting.fits import fit
from buffer_lab.records.formats import LogFormat
from buffer_lab.runner import Runner
from buffer_lab.studies.comparison import compare
from buffer_lab.studies.leaderboards import Comparison
from buffer_lab.studies.reproduction import reproduce
from buffer_lab.studies.sensitivities import sensitivity
from buffer_lab.studies.sizing import size
from buffer_lab.studies.structure import PolicyStructure
from buffer_lab.studies.sweeps import sweep

Leaderboard = Comparison

__all__ = [
    "Comparison",
    "Leaderboard",
    "LogFormat",
    "PolicyStructure",
    "Runner",
    "compare",
    "fit",
    "reproduce",
    "sensitivity",
    "size",
    "sweep",
]
