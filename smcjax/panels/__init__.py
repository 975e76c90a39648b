"""Many independent series that share one model."""

from smcjax.panels.table import Panel

__all__ = ["Panel"]
