# Paths that a client of the path kernel moves by itself, from a saved state and on its own noise.

cdef struct Branch:  # Its tile has working rows of its own.
    Tile tile
    Cursor at


cdef Py_ssize_t branch_rows(PathKernel paths):
    return sum([paths.area_rows[area] for area in range(MAX_AREAS)])


cdef Vec* start_branch(
    Branch* branch, PathKernel paths, const Tile* parent, Vec* rows
) noexcept nogil:
    """Put the paths at time 0, in the first of `rows`. Return the first row that is still free."""
    cdef int area
    branch.tile = parent[0]
    branch.tile.sobol, branch.tile.coarsening, branch.tile.traced_noise = NULL, NULL, NULL
    for area in range(MAX_AREAS):
        branch.tile.area[area] = rows
        rows += paths.area_rows[area] * parent.n
    paths.prepare(&branch.at, &branch.tile)
    paths.advance(&branch.at, &branch.tile, 0)
    return rows


cdef inline void fork(
    Branch* branch, PathKernel paths, Vec* saved, Py_ssize_t stride, int64_t position
) noexcept nogil:
    """Give the branch a saved state, and let it go on from `position` groups of steps."""
    copy_state(paths, &branch.tile, saved, stride, True)
    branch.at.interval, branch.at.group = position // paths.groups, position % paths.groups


cdef inline bint replay(
    Branch* branch, PathKernel paths, const Vec* noise, int64_t groups
) noexcept nogil:
    """Advance the branch on the given noise."""
    branch.tile.replayed = noise
    return paths.advance(&branch.at, &branch.tile, groups)


cdef inline double step_length(const Grid* grid, int64_t position) noexcept nogil:
    cdef const double* ends = grid.times + position // grid.steps
    return (ends[1] - ends[0]) / grid.steps


cdef void draw_whole_path(PathKernel paths, Tile* tile, Vec* out) noexcept nogil:
    """Draw the noise of every fine step. The rows after it are used for the Sobol skeleton."""
    cdef Walk walk = Walk(0, 0, out + paths.noise_rows * tile.n)
    cdef int64_t position
    if tile.sobol:
        draw_skeleton(tile, &paths.layout, &paths.grid, &paths.skeleton, walk.points)
    for position in range(paths.grid.intervals * paths.grid.steps):
        draw_step(
            tile, &paths.layout, &paths.grid, &paths.skeleton, &walk,
            step_length(&paths.grid, position), out + position * paths.layout.noise_rows * tile.n,
        )
