"""What the benchmark and the command need of the engine."""

from mirrorjax.sweeps._boxes import Box, Shape, even_part, largest_box, shape_of
from mirrorjax.sweeps._devices import checked_devices, checked_memory, first_local, worker_count
from mirrorjax.sweeps._engine import Chunks, Runner, progress_bar, run_study
from mirrorjax.sweeps._grid import Grid, make_grid, not_traceable, untraceable
from mirrorjax.sweeps._layout import Layout, Variable, versions
from mirrorjax.sweeps._store import claim_group
