# Direct access to the building blocks, for tests, benchmarks and `user.native`'s check of rounding.

def random_bits(key, index, uint64_t start, Py_ssize_t draws):
    """The first outputs of a block's generators, shape (draws, 8)."""
    cdef Stream stream
    bits = np.empty((draws, GENERATORS), np.uint64)
    cdef uint64_t[:, ::1] view = bits
    seed(&stream, identify(key, index), start, FOR_SAMPLES)
    draw_bits(&stream, <Bits*>&view[0, 0], draws * GROUP)
    return bits


def normals(key, index, uint64_t start, Py_ssize_t count, Py_ssize_t repeats=1):
    """A block's first `count` normals. With `repeats`, the last of that many such draws."""
    cdef Stream stream
    cdef Py_ssize_t _repeat, padded = (count + LANE_STEP - 1) // LANE_STEP * LANE_STEP
    values = np.empty(padded + GENERATORS)
    cdef double[::1] view = values
    cdef Py_ssize_t aligned = -<size_t>&view[0] % 64 // 8
    seed(&stream, identify(key, index), start, FOR_SAMPLES)
    with nogil:
        for _repeat in range(repeats):
            draw_normals(&stream, <Vec*>&view[aligned], padded // WIDTH)
    return values[aligned:aligned + count]


def evaluate(str function, arguments):
    """Apply one of the functions of `vecmath.pyx`."""
    values = np.resize(np.asarray(arguments, float), len(arguments) + GENERATORS)
    cdef double[::1] view = values
    cdef Vec* x = <Vec*>&view[0]
    cdef Vec cosine, sine
    cdef Py_ssize_t i, n = len(values) // WIDTH
    if function == "normal_cdf":
        normal_cdf_row(x, n)
    elif function == "normal_quantile":
        normal_quantiles(x, n)
    elif function == "exp":
        exp_row(x, x, n)
    elif function == "log":
        for i in range(n):
            x[i] = vlog(x[i])
    elif function in ("sin_pi", "cos_pi"):
        for i in range(n):
            half_turns(x + i, 1, &cosine, &sine)
            x[i] = sine if function == "sin_pi" else cosine
    else:
        raise KeyError(function)
    return values[:len(arguments)]


def run_code(code, inputs, scalars=()):
    """The outputs of code whose inputs are the first rows of bank 0, and the first scalars."""
    cdef list owned = []
    cdef const Routine* routine = load_routine(code, None, owned)
    cdef Py_ssize_t output, count, lanes
    count, lanes = np.shape(inputs)
    rows = np.ones((code.rows + 1, (lanes + LANE_STEP - 1) // LANE_STEP * LANE_STEP))
    rows[:count, :lanes] = inputs
    cdef double[:, ::1] view = rows
    cdef double[::1] numbers = np.array([*scalars, *code.scalars[len(scalars):], 0.0])
    cdef Vec* bank = <Vec*>&view[0, 0]
    results = np.empty((routine.output_count, lanes))
    run_prologue(routine, &numbers[0])
    for output in range(routine.output_count):
        run_body(routine, output, bank, &numbers[0], view.shape[1] // WIDTH)
        results[output] = rows[routine.outputs[output].row, :lanes]
    return results
