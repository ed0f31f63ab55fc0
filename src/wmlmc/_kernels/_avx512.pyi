from wmlmc._kernels._baseline import *  # noqa: F403
