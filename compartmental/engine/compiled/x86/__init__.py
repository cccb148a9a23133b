"""A back end that writes x86-64 code itself, for a kernel that may be run only once.

Even without its optimiser, LLVM takes longer over a small kernel than all else in a first result.
"""
