"""The processes, and what each tells the kernels and the estimator."""
