"""A sweep's results in a Zarr folder, which holds one study and can be resumed at every moment.

`folder` writes it, `layout` describes it, `reading` opens it, and `resuming` decides whether a call
may go on with it.
"""

from jaxmeta.sweep.store.folder import Store
from jaxmeta.sweep.store.layout import Plan
from jaxmeta.sweep.store.resuming import DifferentStudyError

__all__ = ["DifferentStudyError", "Plan", "Store"]
