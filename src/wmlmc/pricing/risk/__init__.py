"""Greeks and sensitivities that take more than one set of shared bumps.

`arguments` lists what can move. `choice` decides which values the adjoint takes, and `plan` lists
each risk's scenarios. `passes` turns that into the kernels' work, by `links`, `pools`, `slopes` and
`discontinuities`. `residuals` adds the outputs that measure truncation errors, and `report` gives
the results their shapes and labels.
"""
