"""Greeks and sensitivities that take more than one set of shared bumps.

`arguments` lists what can move. `plan` chooses an adjoint or bumps for each risk and value, and
`passes` turns that into the kernels' work, by `links`, `pools` and `discontinuities`. `report`
gives the results their shapes and labels.
"""
