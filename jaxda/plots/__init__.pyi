from .diagnostics import plot_diagnostics as plot_diagnostics
from .sweep import plot_sweep as plot_sweep
