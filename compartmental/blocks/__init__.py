"""The values that a model is written in."""

from compartmental.blocks import numpy_functions
from compartmental.blocks.expressions import Expression
from compartmental.blocks.printing import Printer

Expression._show = Printer().show
Expression.__array_ufunc__ = numpy_functions.answer
