"""Models, payoffs and their hierarchy. These validate and describe; the kernels simulate."""
