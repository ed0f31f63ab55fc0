# Pseudo-random numbers. Philox4x64-10 (Salmon et al.) turns a block's identity into the states of
# eight xoshiro256++ generators (Blackman and Vigna), whose outputs interleave. There are eight on
# every back end, so all back ends draw the same bits.

cdef enum:
    GENERATORS = 8
    GROUP = GENERATORS // WIDTH  # vectors that hold one draw from each generator

cdef enum Purpose:
    FOR_SAMPLES
    FOR_SCRAMBLING

cdef struct Stream:
    uint64_t[4][GENERATORS] state

cdef struct Xoshiro:
    Bits a, b, c, d


cdef inline uint64_t high_product(uint64_t a, uint64_t b) noexcept nogil:
    cdef uint64_t low = 0xFFFFFFFFULL
    cdef uint64_t inner = (a >> 32) * (b & low) + (((a & low) * (b & low)) >> 32)
    cdef uint64_t outer = (a & low) * (b >> 32) + (inner & low)
    return (a >> 32) * (b >> 32) + (inner >> 32) + (outer >> 32)


cdef void philox(uint64_t key0, uint64_t key1, uint64_t* words) noexcept nogil:
    cdef uint64_t first, third
    cdef int _round
    for _round in range(10):
        first, third = words[0], words[2]
        words[0] = high_product(0xCA5A826395121157ULL, third) ^ words[1] ^ key0
        words[1] = 0xCA5A826395121157ULL * third
        words[2] = high_product(0xD2E7470EE14C6C93ULL, first) ^ words[3] ^ key1
        words[3] = 0xD2E7470EE14C6C93ULL * first
        key0 += 0x9E3779B97F4A7C15ULL
        key1 += 0xBB67AE8584CAA73BULL


cdef struct Identity:
    uint64_t key0, key1, node


cdef Identity identify(key, index) except *:
    """Pack a key and an index, one byte a direction."""
    return Identity(key[0], key[1], int.from_bytes(bytes(index), "little"))


cdef void seed(Stream* stream, Identity who, uint64_t start, Purpose purpose) noexcept nogil:
    cdef uint64_t[4] words
    cdef int generator, word
    for generator in range(GENERATORS):
        words[0], words[1], words[2], words[3] = generator, start, who.node, purpose
        philox(who.key0, who.key1, words)
        for word in range(4):
            stream.state[word][generator] = words[word]


cdef inline Xoshiro load(Stream* stream, int part) noexcept nogil:
    cdef Bits* words = <Bits*>stream.state + part
    cdef Xoshiro x
    x.a, x.b, x.c, x.d = words[0], words[GROUP], words[2 * GROUP], words[3 * GROUP]
    return x


cdef inline void store(Stream* stream, int part, Xoshiro* x) noexcept nogil:
    cdef Bits* words = <Bits*>stream.state + part
    words[0], words[GROUP], words[2 * GROUP], words[3 * GROUP] = x.a, x.b, x.c, x.d


cdef inline Bits advance(Xoshiro* x) noexcept nogil:
    cdef Bits result = rotate(x.a + x.d, 23) + x.a
    cdef Bits spill = x.b << 17
    x.c ^= x.a
    x.d ^= x.b
    x.b ^= x.c
    x.a ^= x.d
    x.c ^= spill
    x.d = rotate(x.d, 45)
    return result


cdef inline Vec one_to_two(Bits bits) noexcept nogil:
    return from_bits((bits & 0x000FFFFFFFFFFFFFULL) | 0x3FF0000000000000ULL)


cdef inline Vec centred_uniform(Bits bits) noexcept nogil:
    """(k + 1/2) / 2^52 - 1/2 from the low 52 bits k: symmetric, and never an endpoint."""
    return (one_to_two(bits) - 1.5) + 1.1102230246251565e-16


cdef void draw_bits(Stream* stream, Bits* out, Py_ssize_t n) noexcept nogil:
    """Fill n vectors, a whole number of groups."""
    cdef Xoshiro x
    cdef Py_ssize_t i
    cdef int part
    for part in range(GROUP):
        x = load(stream, part)
        for i in range(n // GROUP):
            out[i * GROUP + part] = advance(&x)
        store(stream, part, &x)


cdef void draw_uniforms(Stream* stream, Vec* out, Py_ssize_t n) noexcept nogil:
    """Fill n vectors with centred uniforms."""
    cdef Py_ssize_t i
    draw_bits(stream, <Bits*>out, n)
    for i in range(n):
        out[i] = centred_uniform(to_bits(out[i]))


cdef inline int radius_at(int k) noexcept nogil:
    """Each group of radii is followed by a group of angles."""
    return k // GROUP * 2 * GROUP + k % GROUP


cdef inline Inlined square_radii(Vec* pairs, int count) noexcept nogil:
    cdef Vec[BATCH] logs
    cdef int k
    for k in range(count):
        logs[k] = pairs[radius_at(k)]
    vlogs(logs, count)
    for k in range(count):
        pairs[radius_at(k)] = -2.0 * logs[k]


cdef inline Inlined turn_radii(Vec* pairs, int count) noexcept nogil:
    cdef Vec[BATCH] radii, turns, cosines, sines
    cdef Vec radius
    cdef Bits angle
    cdef int k
    for k in range(count):
        radius, angle = pairs[radius_at(k)], to_bits(pairs[radius_at(k) + GROUP])
        # The divider and the multipliers take half the roots each.
        radius = quick_sqrt(radius) if k % 2 else vsqrt(radius)
        # The angle covers half the circle; its spare highest bit picks which half.
        radii[k] = from_bits(to_bits(radius) ^ (angle & 0x8000000000000000ULL))
        turns[k] = one_to_two(angle) - 1.5
    half_turns(turns, count, cosines, sines)
    for k in range(count):
        pairs[radius_at(k)] = radii[k] * cosines[k]
        pairs[radius_at(k) + GROUP] = radii[k] * sines[k]


cdef void draw_normals(Stream* stream, Vec* out, Py_ssize_t n) noexcept nogil:
    """Fill n vectors, an even number of groups, by Box-Muller. The radius reaches 8.57."""
    cdef Py_ssize_t i, batches = n // (2 * BATCH)
    cdef Vec* pair
    cdef int part
    cdef Xoshiro x
    for part in range(GROUP):
        x = load(stream, part)
        for i in range(n // (2 * GROUP)):
            pair = out + 2 * GROUP * i + part
            pair[0] = one_to_two(advance(&x)) - 0.9999999999999999
            pair[GROUP] = from_bits(advance(&x))
        store(stream, part, &x)
    for i in range(batches):
        square_radii(out + 2 * BATCH * i, BATCH)
    for i in range(batches):
        turn_radii(out + 2 * BATCH * i, BATCH)
    for i in range(batches * BATCH // GROUP, n // (2 * GROUP)):
        square_radii(out + 2 * GROUP * i, GROUP)
        turn_radii(out + 2 * GROUP * i, GROUP)
