# Each back end needs a source file of its own; setup.py gives it its instruction set.
include "backend.pxi"
