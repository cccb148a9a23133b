"""The values that a model is written in."""

from compartmental.blocks.expressions import Expression
from compartmental.blocks.printing import Printer

Expression._show = Printer().show
