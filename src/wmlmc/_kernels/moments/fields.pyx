# Power sums of a simulator's field, in one pass over its values.

cdef enum:
    FIELD_ROWS = 8  # samples that are summed in registers before the totals are touched


cdef inline Vec some_lanes(const double* source, Py_ssize_t count) noexcept nogil:
    cdef Vec lanes = splat(0.0)
    if count >= WIDTH:
        return (<const Vec*>source)[0]
    memcpy(&lanes, source, count * sizeof(double))
    return lanes


cdef inline Inlined sum_field_rows(
    const double* first, const double* rows, Py_ssize_t count, Py_ssize_t outputs, Vec* totals,
    bint paired
) noexcept nogil:
    cdef Py_ssize_t i, row, left, vectors = (outputs + WIDTH - 1) // WIDTH
    cdef Vec fine, coarse, x, y, square
    cdef Vec[7] own
    cdef const double* sample
    cdef int k
    for i in range(vectors):
        left = outputs - i * WIDTH
        fine = some_lanes(first + i * WIDTH, left)
        coarse = some_lanes(first + paired * outputs + i * WIDTH, left)
        for k in range(7):
            own[k] = splat(0.0)
        for row in range(count):
            sample = rows + row * (1 + paired) * outputs + i * WIDTH
            x = y = some_lanes(sample, left) - fine
            if paired:
                y = x - (some_lanes(sample + outputs, left) - coarse)
                own[4] += x
                own[5] += x * x
                own[6] += x * y
            square = y * y
            own[0] += y
            own[1] += square
            own[2] += square * y
            own[3] += square * square
        for k in range(7 if paired else 4):
            totals[k * vectors + i] += own[k]


def field_sums(const double[:, :, ::1] values):
    """From shape (samples, 1 or 2, outputs), the sums of y, y^2, y^3, y^4, x, x^2 and x y.

    x is the value and y the correction, both less the first sample's. With no coarse value, y is
    the value and the last three are 0.
    """
    cdef Py_ssize_t count = values.shape[0], outputs = values.shape[2], top = 0, height
    if not (count and outputs and 1 <= values.shape[1] <= 2):
        raise ValueError("values must have samples, outputs, and one or two coupled values")
    totals = aligned_zeros((7, (outputs + WIDTH - 1) // WIDTH * WIDTH))
    cdef double[:, ::1] table = totals
    cdef Vec* sums = <Vec*>&table[0, 0]
    with nogil:
        while top < count:
            height = min(FIELD_ROWS, count - top)
            if values.shape[1] == 2:
                sum_field_rows(&values[0, 0, 0], &values[top, 0, 0], height, outputs, sums, True)
            else:
                sum_field_rows(&values[0, 0, 0], &values[top, 0, 0], height, outputs, sums, False)
            top += height
    return totals[:, :outputs]
