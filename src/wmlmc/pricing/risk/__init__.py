"""Greeks and sensitivities.

`arguments` lists the numbers that can move. `choice` decides which values the adjoint takes, and
`plan` lists each risk's scenarios, with the help of `stencils` and `kinks`. `passes` turns that
into the kernels' work, by `links`, `pools`, `slopes` and `discontinuities`. `report` gives the
results their shapes and labels.
"""
