# Running moments of one output: Welford's update a tile at a time, and Chan's merge of blocks.
#
# A record is [mean (size)] [comoment (size, size)] [third] [fourth], in the difference basis, and
# under Sobol sampling [sums by replicate (size, 32)]. Third and fourth are of the last component.

cdef enum:
    MAX_BOX = 8

cdef struct Sums:  # of a tile's deviations from the running mean
    double[MAX_BOX] first
    double[MAX_BOX * MAX_BOX] second
    double third, fourth


cdef inline Py_ssize_t record_length(int size, bint replicated) noexcept nogil:
    return size + size * size + 2 + (size * REPLICATES if replicated else 0)


cdef inline Inlined sum_small_box(
    Sums* sums, const double* mean, const Vec* rows, Py_ssize_t n, bint paired
) noexcept nogil:
    """The hot case, in one pass: a full tile of a value alone, or of a value and a difference."""
    cdef double fine_mean = mean[0], last_mean = mean[paired]
    cdef Vec x, y, square
    cdef Vec sx = splat(0.0)
    cdef Vec sy = sx, sxx = sx, sxy = sx, syy = sx, third = sx, fourth = sx
    cdef Py_ssize_t i
    for i in range(n):
        if paired:
            x = rows[i] - fine_mean
            y = (rows[i] - rows[n + i]) - last_mean
            sx += x
            sxx += x * x
            sxy += x * y
        else:
            y = rows[i] - last_mean
        square = y * y
        sy += y
        syy += square
        third += square * y
        fourth += square * square
    if paired:
        sums.first[0], sums.second[0] = total(sx), total(sxx)
        sums.second[1] = sums.second[2] = total(sxy)
    sums.first[paired], sums.second[3 * paired] = total(sy), total(syy)
    sums.third, sums.fourth = total(third), total(fourth)


cdef void take_differences(Vec* rows, int size, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef int row, bit = 1
    while bit < size:
        for row in range(size):
            if row & bit:
                for i in range(n):
                    rows[row * n + i] = rows[(row - bit) * n + i] - rows[row * n + i]
        bit *= 2


cdef void sum_any_box(
    Sums* sums, const double* mean, Vec* rows, int size, Py_ssize_t n, Py_ssize_t valid
) noexcept nogil:
    """`rows` hold differences, and are left holding deviations."""
    cdef Vec* last = rows + (size - 1) * n
    cdef Vec running, fourth
    cdef Py_ssize_t i
    cdef int a, b
    for a in range(size):
        for i in range(valid, n * WIDTH):
            (<double*>(rows + a * n))[i] = mean[a]
        running = splat(0.0)
        for i in range(a * n, (a + 1) * n):
            rows[i] -= mean[a]
            running += rows[i]
        sums.first[a] = total(running)
        for b in range(a + 1):
            running = splat(0.0)
            for i in range(n):
                running += rows[a * n + i] * rows[b * n + i]
            sums.second[a * size + b] = sums.second[b * size + a] = total(running)
    running = fourth = splat(0.0)
    for i in range(n):
        running += last[i] * last[i] * last[i]
        fourth += (last[i] * last[i]) * (last[i] * last[i])
    sums.third, sums.fourth = total(running), total(fourth)


cdef void sum_replicates(double* record, const Vec* rows, int size, Py_ssize_t n) noexcept nogil:
    cdef Vec* sums = <Vec*>(record + record_length(size, False))
    cdef Vec[MAX_BOX] corner
    cdef Vec running
    cdef Py_ssize_t i, j
    cdef int row
    for j in range(SPAN):
        for row in range(size):
            running = splat(0.0)
            for i in range(n // SPAN):
                running += rows[row * n + i * SPAN + j]
            corner[row] = running
        take_differences(corner, size, 1)
        for row in range(size):
            sums[row * SPAN + j] += corner[row]


cdef void absorb(double* record, const Sums* sums, int size, double count) noexcept nogil:
    """Add sums taken about the record's mean, and move to the mean of all `count` samples."""
    cdef double* second = record + size
    cdef double* higher = second + size * size
    cdef double share = 1.0 / count
    cdef double shift = sums.first[size - 1] * share
    cdef double squares = second[size * size - 1] + sums.second[size * size - 1]
    cdef double cubes = higher[0] + sums.third
    cdef double moved = count * shift * shift
    cdef int a, b
    higher[1] += sums.fourth - shift * (4.0 * cubes - shift * (6.0 * squares - 3.0 * moved))
    higher[0] = cubes - shift * (3.0 * squares - 2.0 * moved)
    for a in range(size):
        record[a] += sums.first[a] * share
        for b in range(size):
            second[a * size + b] += (
                sums.second[a * size + b] - sums.first[a] * sums.first[b] * share
            )


cdef void welford_update(
    double* record, int64_t seen, Vec* rows, int size, Py_ssize_t n, Py_ssize_t valid
) noexcept nogil:
    """Add the first `valid` lanes of a tile of raw values, which is overwritten."""
    cdef Sums sums
    cdef Vec[MAX_BOX] first
    cdef int row
    if seen == 0:
        # Starting from the first sample keeps the variance of a constant at exactly zero.
        for row in range(size):
            first[row] = rows[row * n]
        take_differences(first, size, 1)
        for row in range(size):
            record[row] = (<double*>first)[row * WIDTH]
    if size > 2 or valid < n * WIDTH:
        take_differences(rows, size, n)
        sum_any_box(&sums, record, rows, size, n, valid)
    elif size == 2:
        sum_small_box(&sums, record, rows, n, True)
    else:
        sum_small_box(&sums, record, rows, n, False)
    absorb(record, &sums, size, seen + valid)


cdef void merge_records(
    double* record, double seen, const double* other, double added, int size, bint replicated
) noexcept nogil:
    """Restate `other` about this record's mean, then absorb it."""
    cdef Sums sums
    cdef const double* higher = other + size + size * size
    cdef double gap = other[size - 1] - record[size - 1], squares = other[size + size * size - 1]
    cdef int a, b
    for a in range(size):
        sums.first[a] = added * (other[a] - record[a])
        for b in range(size):
            sums.second[a * size + b] = other[size + a * size + b] + added * (
                (other[a] - record[a]) * (other[b] - record[b])
            )
    sums.third = higher[0] + gap * (3.0 * squares + added * gap * gap)
    sums.fourth = higher[1] + gap * (4.0 * higher[0] + gap * (6.0 * squares + added * gap * gap))
    absorb(record, &sums, size, seen + added)
    for a in range(record_length(size, False), record_length(size, replicated)):
        record[a] += other[a]


cdef void finish_record(double* record, double count, int size, bint replicated) noexcept nogil:
    """Turn the replicates' sums into means. Rounding can leave a variance a hair below zero."""
    cdef int a
    for a in range(size):
        if record[size + a * size + a] < 0.0:
            record[size + a * size + a] = 0.0
    for a in range(record_length(size, False), record_length(size, replicated)):
        record[a] *= <double>REPLICATES / count
