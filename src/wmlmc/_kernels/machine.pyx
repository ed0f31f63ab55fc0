# The register machine that runs `wmlmc.expressions.code`. A register is a row of a tile.
#
# It runs users' code, so NaN, infinity and tiny numbers behave as they do in NumPy.
# Every loop takes two vectors a turn. A scalar operand is a pair that the loop does not move past.

cdef enum:
    BANKS = 4

cdef enum Opcode:
    COPY, ADD, SUBTRACT, MULTIPLY, DIVIDE, MAXIMUM, MINIMUM, ABSOLUTE, SQRT
    LESS, LESS_EQUAL, EQUAL, NOT_EQUAL, NOT, WHERE
    ADD_ADD, MULTIPLY_ADD, MULTIPLY_SUBTRACT, SUBTRACT_MULTIPLY, EXCESS, EXCESS_MULTIPLY
    EXP, LOG, POWER, NORMAL_CDF, LIBRARY, OUTSIDE

cdef dict OPCODES = {
    "copy": COPY, "add": ADD, "subtract": SUBTRACT, "multiply": MULTIPLY, "divide": DIVIDE,
    "maximum": MAXIMUM, "minimum": MINIMUM, "absolute": ABSOLUTE, "sqrt": SQRT,
    "less": LESS, "less_equal": LESS_EQUAL, "equal": EQUAL, "not_equal": NOT_EQUAL,
    "logical_and": MULTIPLY, "logical_or": MAXIMUM, "logical_not": NOT, "where": WHERE,
    "add_add": ADD_ADD, "multiply_add": MULTIPLY_ADD, "multiply_subtract": MULTIPLY_SUBTRACT,
    "subtract_multiply": SUBTRACT_MULTIPLY, "excess": EXCESS, "excess_multiply": EXCESS_MULTIPLY,
    "exp": EXP, "log": LOG, "power": POWER, "normal_cdf": NORMAL_CDF,
}

ctypedef double (*Library)(double x) noexcept nogil
# Reads its input rows, writes the output rows that follow them, and returns 1 unless it failed.
ctypedef int (*Outside)(double* rows, const double* scalars, int64_t lanes) noexcept nogil

cdef struct Instruction:
    Opcode op
    int out
    int[3] operands
    size_t function  # a Library or an Outside

cdef struct Result:
    Py_ssize_t end, row

cdef struct Routine:
    const Instruction* prologue
    const Instruction* body
    const double* scalars
    const Result* outputs
    Py_ssize_t prologue_length, body_length, scalar_count, output_count, rows

cdef struct Operand:
    const Vec* at
    Py_ssize_t step


cdef inline size_t address_of(Library function) noexcept:
    return <size_t>function


cdef dict LIBRARY_FUNCTIONS = {
    "sin": address_of(libm.sin), "cos": address_of(libm.cos), "tan": address_of(libm.tan),
    "sinh": address_of(libm.sinh), "cosh": address_of(libm.cosh), "tanh": address_of(libm.tanh),
    "arcsin": address_of(libm.asin), "arccos": address_of(libm.acos),
    "arctan": address_of(libm.atan), "arcsinh": address_of(libm.asinh),
    "expm1": address_of(libm.expm1), "log1p": address_of(libm.log1p),
    "log10": address_of(libm.log10), "erf": address_of(libm.erf), "erfc": address_of(libm.erfc),
    "floor": address_of(libm.floor), "ceil": address_of(libm.ceil), "trunc": address_of(libm.trunc),
}


cdef void* allocate(size_t size, list owner) except NULL:
    """Zeros, which last as long as `owner`."""
    cdef bytearray memory = bytearray(size + 8)
    owner.append(memory)
    return <char*>memory


cdef const Instruction* load_instructions(list listed, addresses, list owner) except NULL:
    cdef Instruction* loaded = <Instruction*>allocate(len(listed) * sizeof(Instruction), owner)
    cdef Instruction* here = loaded
    cdef tuple each
    cdef Py_ssize_t k
    for each in listed:
        op, here.out = each[0], each[1]
        for k in range(3):
            here.operands[k] = each[min(k + 2, len(each) - 1)]
        if not isinstance(op, str):
            here.op, here.function = OUTSIDE, op.address or addresses[op]
            owner.append(op)
        elif op in OPCODES:
            here.op = OPCODES[op]
        else:
            here.op, here.function = LIBRARY, LIBRARY_FUNCTIONS[op]
        here += 1
    return loaded


cdef const Routine* load_routine(code, addresses, list owner) except NULL:
    cdef Routine* routine = <Routine*>allocate(sizeof(Routine), owner)
    cdef double* scalars = <double*>allocate(len(code.scalars) * sizeof(double), owner)
    cdef Result* outputs = <Result*>allocate(len(code.outputs) * sizeof(Result), owner)
    cdef Py_ssize_t k, end, place
    for k, value in enumerate(code.scalars):
        scalars[k] = value
    for k, (end, place) in enumerate(code.outputs):
        outputs[k] = Result(end, place // BANKS)
    routine[0] = Routine(
        load_instructions(code.prologue, addresses, owner),
        load_instructions(code.body, addresses, owner),
        scalars, outputs,
        len(code.prologue), len(code.body), len(code.scalars), len(code.outputs), code.rows,
    )
    return routine


cdef inline Inlined operate(Opcode op, Vec* out, Vec a, Vec b, Vec c) noexcept nogil:
    """`op` is a constant wherever this is inlined. Only NaN is not at most itself."""
    cdef Vec zero = splat(0.0), one = splat(1.0)
    if op == COPY:
        out[0] = a
    elif op == ADD:
        out[0] = a + b
    elif op == SUBTRACT:
        out[0] = a - b
    elif op == MULTIPLY:
        out[0] = a * b
    elif op == DIVIDE:
        out[0] = a / b
    elif op == MAXIMUM:
        out[0] = select(at_most(a, a), vmax(a, b), a)
    elif op == MINIMUM:
        out[0] = select(at_most(a, a), vmin(a, b), a)
    elif op == ABSOLUTE:
        out[0] = vabs(a)
    elif op == SQRT:
        out[0] = vsqrt(a)
    elif op == LESS:
        out[0] = select(at_most(b, a), zero, select(at_most(a, b), one, zero))
    elif op == LESS_EQUAL:
        out[0] = select(at_most(a, b), one, zero)
    elif op == EQUAL:
        out[0] = select(at_most(b, a), select(at_most(a, b), one, zero), zero)
    elif op == NOT_EQUAL:
        out[0] = select(at_most(b, a), select(at_most(a, b), zero, one), one)
    elif op == NOT:
        out[0] = one - a
    elif op == WHERE:
        out[0] = select(at_most(a, zero), c, b)
    elif op == ADD_ADD:
        out[0] = (a + b) + c
    elif op == MULTIPLY_ADD:
        out[0] = a * b + c
    elif op == MULTIPLY_SUBTRACT:
        out[0] = a * b - c
    elif op == SUBTRACT_MULTIPLY:
        out[0] = (a - b) * c
    elif op == EXCESS:
        out[0] = positive(a - b)
    else:
        out[0] = positive(a - b) * c


cdef inline Inlined sweep(Opcode op, Vec* out, const Operand* given, Py_ssize_t n) noexcept nogil:
    cdef Operand a = given[0], b = given[1], c = given[2]
    cdef const Vec* end = out + n
    cdef Vec first, second
    while out != end:
        operate(op, &first, a.at[0], b.at[0], c.at[0])
        operate(op, &second, a.at[1], b.at[1], c.at[1])
        out[0], out[1] = first, second
        out, a.at, b.at, c.at = out + 2, a.at + a.step, b.at + b.step, c.at + c.step


cdef inline Inlined sweep_elementary(
    Opcode op, Vec* out, const Operand* given, Py_ssize_t n
) noexcept nogil:
    """Vector code for the usual arguments, and the C library for any lane that is not."""
    cdef Operand a = given[0], b = given[1]
    cdef Vec[2] x, strain  # at least 1 where the vector code cannot be trusted
    cdef Py_ssize_t i
    cdef int k
    for i in range(0, n, 2):
        for k in range(2):
            x[k], strain[k] = a.at[k], splat(0.0)
            if op != EXP:
                strain[k] = select(at_most(splat(1e-300), x[k]), 1e-300 * x[k], splat(1.0))
        if op != EXP:
            vlogs(x, 2)
        if op != LOG:
            for k in range(2):
                if op == POWER:
                    x[k] *= b.at[k]
                # A power magnifies the logarithm's rounding by the size of this product.
                strain[k] = select(
                    at_most(vabs(x[k]), splat(30.0 if op == POWER else 700.0)),
                    strain[k], splat(1.0),
                )
            vexps(x, 2)
        if any_lane(at_most(splat(1.0), vmax(strain[0], strain[1]))):
            mend(op, <double*>x, <const double*>strain, <const double*>a.at, <const double*>b.at)
        out[i], out[i + 1] = x[0], x[1]
        a.at, b.at = a.at + a.step, b.at + b.step


cdef void mend(
    Opcode op, double* x, const double* strain, const double* a, const double* b
) noexcept nogil:
    cdef int k
    for k in range(2 * WIDTH):
        if strain[k] >= 1.0:
            x[k] = exp(a[k]) if op == EXP else log(a[k]) if op == LOG else libm.pow(a[k], b[k])


cdef void execute(
    const Instruction* instruction, Vec* out, const Operand* given, Py_ssize_t n
) noexcept nogil:
    cdef Opcode op = instruction.op
    cdef Py_ssize_t lane
    if op == COPY:
        sweep(COPY, out, given, n)
    elif op == ADD:
        sweep(ADD, out, given, n)
    elif op == SUBTRACT:
        sweep(SUBTRACT, out, given, n)
    elif op == MULTIPLY:
        sweep(MULTIPLY, out, given, n)
    elif op == DIVIDE:
        sweep(DIVIDE, out, given, n)
    elif op == MAXIMUM:
        sweep(MAXIMUM, out, given, n)
    elif op == MINIMUM:
        sweep(MINIMUM, out, given, n)
    elif op == ABSOLUTE:
        sweep(ABSOLUTE, out, given, n)
    elif op == SQRT:
        sweep(SQRT, out, given, n)
    elif op == LESS:
        sweep(LESS, out, given, n)
    elif op == LESS_EQUAL:
        sweep(LESS_EQUAL, out, given, n)
    elif op == EQUAL:
        sweep(EQUAL, out, given, n)
    elif op == NOT_EQUAL:
        sweep(NOT_EQUAL, out, given, n)
    elif op == NOT:
        sweep(NOT, out, given, n)
    elif op == WHERE:
        sweep(WHERE, out, given, n)
    elif op == ADD_ADD:
        sweep(ADD_ADD, out, given, n)
    elif op == MULTIPLY_ADD:
        sweep(MULTIPLY_ADD, out, given, n)
    elif op == MULTIPLY_SUBTRACT:
        sweep(MULTIPLY_SUBTRACT, out, given, n)
    elif op == SUBTRACT_MULTIPLY:
        sweep(SUBTRACT_MULTIPLY, out, given, n)
    elif op == EXCESS:
        sweep(EXCESS, out, given, n)
    elif op == EXCESS_MULTIPLY:
        sweep(EXCESS_MULTIPLY, out, given, n)
    elif op == EXP:
        sweep_elementary(EXP, out, given, n)
    elif op == LOG:
        sweep_elementary(LOG, out, given, n)
    elif op == POWER:
        sweep_elementary(POWER, out, given, n)
    elif op == NORMAL_CDF:
        if out != given[0].at:
            copy(out, given[0].at, n)
        normal_cdf_row(out, n)
    else:
        for lane in range(n * WIDTH if given[0].step else 1):
            (<double*>out)[lane] = (<Library>instruction.function)((<double*>given[0].at)[lane])


cdef inline Operand hold(Vec* pair, double value) noexcept nogil:
    pair[0] = pair[1] = splat(value)
    return Operand(pair, 0)


cdef void run_prologue(const Routine* routine, double* scalars) noexcept nogil:
    cdef const Instruction* instruction
    cdef Operand[3] given
    cdef Vec[6] pairs
    cdef Vec[2] out
    cdef Py_ssize_t number, k
    for number in range(routine.prologue_length):
        instruction = routine.prologue + number
        for k in range(3):
            given[k] = hold(pairs + 2 * k, scalars[~instruction.operands[k]])
        execute(instruction, out, given, 2)
        scalars[~instruction.out] = (<double*>out)[0]


cdef inline Vec* locate(Vec** banks, unsigned int place, Py_ssize_t n) noexcept nogil:
    return banks[place % BANKS] + place // BANKS * n


cdef bint run_body(
    const Routine* routine, Py_ssize_t start, Py_ssize_t end, Vec** banks, const double* scalars,
    Py_ssize_t n,
) noexcept nogil:
    """Some of the instructions, on rows of `n` vectors. False if an outside function failed."""
    cdef const Instruction* instruction
    cdef Operand[3] given
    cdef Vec[6] pairs
    cdef Vec* out
    cdef Py_ssize_t number, k
    cdef int place
    for number in range(start, end):
        instruction = routine.body + number
        out = locate(banks, instruction.out, n)
        if instruction.op == OUTSIDE:
            place = instruction.operands[0]
            if (<Outside>instruction.function)(<double*>out, scalars + ~place, n * WIDTH) != 1:
                return False
            continue
        for k in range(3):
            place = instruction.operands[k]
            if place < 0:
                given[k] = hold(pairs + 2 * k, scalars[~place])
            else:
                given[k] = Operand(locate(banks, place, n), 2)
        execute(instruction, out, given, n)
    return True
