# Look-ups in a table. No index, not even NaN, can lead them outside it.

cdef struct Table:
    const double* data
    Py_ssize_t size  # at least 2


cdef Table load_table(array, list owner) except *:
    cdef const double[::1] flat = array
    if flat.shape[0] < 2:
        raise ValueError(f"a table must hold at least 2 numbers, got {flat.shape[0]}")
    owner.append(flat)
    return Table(&flat[0], flat.shape[0])


cdef inline Bits whole_part(Vec position, Vec* fraction) noexcept nogil:
    """For 0 <= position < 2^31. A whole number may count as the one before it, and a fraction of 1.

    Adding 1.5 * 2^52 leaves the nearest integer in the low bits.
    """
    cdef Vec shifted = (position - 0.5) + ROUNDER
    fraction[0] = position - (shifted - ROUNDER)
    return to_bits(shifted) & 0xFFFFFFFFULL


cdef inline Vec whole_number(Vec x) noexcept nogil:
    """The floor, for |x| < 2^51."""
    cdef Vec nearest = (x + ROUNDER) - ROUNDER
    return select(at_most(nearest, x), nearest, nearest - 1.0)


cdef inline Vec as_real(Bits small) noexcept nogil:
    return from_bits(to_bits(splat(ROUNDER)) + small) - ROUNDER


cdef inline Vec between(const double* row, Bits cell, Vec fraction) noexcept nogil:
    cdef Vec left = gather(row, cell)
    return left + fraction * (gather(row + 1, cell) - left)


cdef inline double take_at(const Table* table, double index) noexcept nogil:
    return table.data[<Py_ssize_t>min(index, table.size - 1.0) if index > 0 else 0]


cdef inline Vec take_lanes(const Table* table, Vec index) noexcept nogil:
    index = vmin(vmax(index, splat(0.0)), splat(table.size - 1.0))  # In this order, NaN becomes 0.
    return gather(table.data, to_bits(whole_number(index) + ROUNDER) & 0xFFFFFFFFULL)


cdef inline double cell_at(const Table* knots, double x) noexcept nogil:
    """The cell between ascending knots that holds `x`, or the nearest one."""
    cdef Py_ssize_t half, cell = 0, cells = knots.size - 1
    while cells > 1:
        half = cells // 2
        cell, cells = cell + half * (knots.data[cell + half] <= x), cells - half
    return cell


cdef inline Bits cells_at(const Table* knots, Vec x) noexcept nogil:
    cdef Py_ssize_t half, cells = knots.size - 1
    cdef Bits middle, cell = splat_bits(0)
    while cells > 1:
        half = cells // 2
        middle, cells = cell + splat_bits(half), cells - half
        cell = to_bits(
            select(at_most(gather(knots.data, middle), x), from_bits(middle), from_bits(cell))
        )
    return cell
