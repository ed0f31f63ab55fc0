# Scrambled Sobol points. Lanes run across the replicates, so a point is found once and then
# scrambled 32 ways. Scrambling is Owen's, by the Laine-Karras hash with Vegdahl's constants: unlike
# a linear scramble it leaves replicate means close to normal, which the error bar relies on.

cdef enum:
    REPLICATES = 32
    SPAN = REPLICATES // WIDTH  # vectors that hold one point of every replicate

cdef struct Sobol:
    const uint32_t* directions  # [dimension, bit], each with its bits reversed
    const Bits* scrambles  # [dimension, 2, SPAN]


cdef inline Bits scramble(uint32_t coordinate, Bits secret, Bits filler) noexcept nogil:
    """From a bit-reversed 32-bit coordinate to a scrambled 52-bit one."""
    cdef Bits x = splat_bits(coordinate ^ coordinate * 0x3D20ADEAU)
    # An offset independent of the multiplier makes every point exactly uniform.
    x = multiply32(x + secret, (secret >> 32) | 1ULL)
    x ^= multiply32(x, splat_bits(0x05526C56))
    x ^= multiply32(x, splat_bits(0x53A22864))
    return (reverse32(x) >> 12) | (filler >> 44)


cdef void sobol_uniforms(
    const Sobol* sobol, Py_ssize_t dimension, uint64_t start, Vec* out, Py_ssize_t n
) noexcept nogil:
    """Fill n vectors with one centred coordinate of the samples from `start` on."""
    cdef const uint32_t* directions = sobol.directions + 32 * dimension
    cdef Bits[2 * SPAN] secrets  # a copy, which stores to `out` cannot change
    cdef uint64_t point = start // REPLICATES
    cdef uint64_t gray = point ^ (point >> 1)
    cdef uint32_t coordinate = 0
    cdef Py_ssize_t i, j
    cdef int bit = 0
    memcpy(secrets, sobol.scrambles + 2 * SPAN * dimension, sizeof(secrets))
    while gray:
        coordinate ^= directions[bit] * <uint32_t>(gray & 1)
        gray >>= 1
        bit += 1
    for i in range(n // SPAN):
        for j in range(SPAN):
            out[i * SPAN + j] = centred_uniform(scramble(coordinate, secrets[j], secrets[SPAN + j]))
        point += 1
        bit = 0
        while bit < 31 and not (point >> bit) & 1:
            bit += 1
        coordinate ^= directions[bit]


cdef check_run_of_points(uint64_t start, int64_t count):
    if start % REPLICATES or count % REPLICATES or count <= 0:
        raise ValueError(f"start and count must be multiples of 32, got {start} and {count}")
    if start + count > 1ULL << 37:
        raise ValueError(f"a node can have at most 2^37 Sobol samples, got {start + count}")


cdef class Scrambling:
    """Owns the arrays behind one node's `Sobol`."""

    cdef Sobol sobol
    cdef const uint32_t[:, ::1] directions
    cdef uint64_t[::1] secrets

    def __init__(self, key, index, Py_ssize_t dimensions):
        cdef Stream stream
        dimensions = max(dimensions, 1)
        self.directions = reversed_directions(dimensions)
        self.secrets = np.empty(2 * REPLICATES * dimensions, np.uint64)
        seed(&stream, identify(key, index), 0, FOR_SCRAMBLING)
        draw_bits(&stream, <Bits*>&self.secrets[0], 2 * SPAN * dimensions)
        self.sobol.directions = &self.directions[0, 0]
        self.sobol.scrambles = <Bits*>&self.secrets[0]


def sobol_points(key, index, uint64_t start, Py_ssize_t count, Py_ssize_t dimensions):
    """Scrambled points in the open unit cube, shape (count, dimensions)."""
    check_run_of_points(start, count)
    cdef Scrambling scrambling = Scrambling(key, index, dimensions)
    points = np.empty((dimensions, count))
    cdef double[:, ::1] rows = points
    cdef Py_ssize_t d
    with nogil:
        for d in range(dimensions):
            sobol_uniforms(&scrambling.sobol, d, start, <Vec*>&rows[d, 0], count // WIDTH)
    return points.T + 0.5
