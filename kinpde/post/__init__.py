"""Look at result files. Each function takes paths or `Result`s, and reads one frame at a time."""

from kinpde.post.animation import animate
from kinpde.post.comparison import Comparison, compare
from kinpde.post.exports import export
from kinpde.post.figures import plot
from kinpde.post.observables import observe
from kinpde.post.observables.observable import Observable
from kinpde.post.summary import info

__all__ = ["Comparison", "Observable", "animate", "compare", "export", "info", "observe", "plot"]
