# What a client of the path kernel needs to pause paths, fork them, and hand values back.
#
# The state of paused paths is their own rows and their observers' rows. A client saves it, and
# later restores it to any kernel that has the same scenarios, bundle and observers.

cdef struct Watched:  # the rows that hold a program's observations
    Py_ssize_t count  # for one path
    const int64_t* supplied  # for each `Supplied` observation, its row and its number
    Py_ssize_t supplies
    const int64_t* scenarios  # the number by which a client knows each scenario


cdef Watched read_watched(program, list owned) except *:
    cdef Py_ssize_t k, count = 0
    cdef list listed = []
    for observation, rows, _ in program.watches:
        count += len(rows)
        if type(observation) is observations.Supplied:
            listed += rows["value"], observation.number
    cdef Py_ssize_t supplies = len(listed) // 2
    listed += program.numbers if supplies else ()
    cdef int64_t* numbers = <int64_t*>allocate(len(listed) * sizeof(int64_t), owned)
    for k in range(len(listed)):
        numbers[k] = listed[k]
    return Watched(count, numbers, supplies, numbers + 2 * supplies)


cdef void take_supplied(PathKernel paths, Tile* tile) noexcept nogil:
    """Fill the rows of the `Supplied` observations. They are zero if the tile has no client."""
    cdef const Watched* watched = &paths.watched_rows
    cdef Py_ssize_t k, source, n = tile.n
    cdef Vec* target
    cdef int scenario, path
    cdef bint coarse
    for k in range(watched.supplies):
        for scenario in range(paths.scenarios):
            source = 2 * (watched.scenarios[scenario] * tile.supplies + watched.supplied[2 * k + 1])
            target = observed_rows(paths, tile, scenario)
            target += watched.supplied[2 * k] * paths.bundle * n
            fill(target, 0.0, paths.bundle * n)
            for path in range(paths.bundle if tile.supplied else 0):
                coarse = path >= paths.fine_paths
                copy(target + path * n, tile.supplied + (source + coarse) * n, n)


cdef inline Vec* observed_rows(PathKernel paths, Tile* tile, int scenario) noexcept nogil:
    return tile.area[OBSERVED] + scenario * paths.payoffs.rows * paths.bundle * tile.n


cdef inline Py_ssize_t state_size(PathKernel paths) noexcept nogil:
    """The number of rows in a saved state."""
    return paths.area_rows[PATHS] + paths.scenarios * paths.bundle * paths.watched_rows.count


cdef inline void copy_state(
    PathKernel paths, Tile* tile, Vec* saved, Py_ssize_t stride, bint restores
) noexcept nogil:
    """Save the state to rows that are `stride` vectors apart, or restore it from them."""
    cdef Py_ssize_t _row, n = tile.n, count = paths.area_rows[PATHS]
    cdef Vec* own = tile.area[PATHS]
    cdef int scenario
    for scenario in range(-1, paths.scenarios):
        if scenario >= 0:
            own = observed_rows(paths, tile, scenario)
            count = paths.bundle * paths.watched_rows.count
        for _row in range(count):
            copy(own if restores else saved, saved if restores else own, n)
            own, saved = own + n, saved + stride
