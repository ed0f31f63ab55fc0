# The register machine that runs `wmlmc.expressions.code`. A register is a row of a tile.
#
# It runs users' code, so NaN, infinity and tiny numbers behave as they do in NumPy.
# Each operation has a loop for every mix of rows and scalars, so that scalars stay in registers.

cdef enum:
    BANKS = 4

cdef enum Opcode:
    COPY, ADD, SUBTRACT, MULTIPLY, DIVIDE, MAXIMUM, MINIMUM, ABSOLUTE, SQRT
    LESS, LESS_EQUAL, EQUAL, NOT_EQUAL, NOT, WHERE
    ADD_ADD, MULTIPLY_ADD, MULTIPLY_SUBTRACT, SUBTRACT_MULTIPLY, EXCESS, EXCESS_MULTIPLY
    SQUARE_MULTIPLY, SQUARE_MULTIPLY_ADD, CHAIN
    EXP, LOG, POWER, NORMAL_CDF, TAKE, CELL, WHOLE, LIBRARY, OUTSIDE

cdef dict OPCODES = {
    "copy": COPY, "add": ADD, "subtract": SUBTRACT, "multiply": MULTIPLY, "divide": DIVIDE,
    "maximum": MAXIMUM, "minimum": MINIMUM, "absolute": ABSOLUTE, "sqrt": SQRT,
    "less": LESS, "less_equal": LESS_EQUAL, "equal": EQUAL, "not_equal": NOT_EQUAL,
    "logical_and": MULTIPLY, "logical_or": MAXIMUM, "logical_not": NOT, "where": WHERE,
    "add_add": ADD_ADD, "multiply_add": MULTIPLY_ADD, "multiply_subtract": MULTIPLY_SUBTRACT,
    "subtract_multiply": SUBTRACT_MULTIPLY, "excess": EXCESS, "excess_multiply": EXCESS_MULTIPLY,
    "square_multiply": SQUARE_MULTIPLY, "square_multiply_add": SQUARE_MULTIPLY_ADD,
    "exp": EXP, "log": LOG, "power": POWER, "normal_cdf": NORMAL_CDF, "chain": CHAIN,
    "take": TAKE, "cell": CELL, "whole": WHOLE,
}

ctypedef double (*Library)(double x) noexcept nogil
# Reads its input rows, writes the output rows that follow them, and returns 1 unless it failed.
ctypedef int (*Outside)(double* rows, const double* scalars, int64_t lanes) noexcept nogil
ctypedef void (*Joined)(Vec** rows, const double* scalars, int64_t n) noexcept nogil

cdef struct Place:
    int bank  # BANKS for a scalar
    int number

cdef struct Instruction:
    Opcode op
    Place out
    Place[3] operands
    int scalar_operands  # a bit for each
    size_t function  # a Library or an Outside

cdef struct Result:
    Py_ssize_t end, row

cdef struct Routine:
    const Instruction* prologue
    const Instruction* body
    const double* scalars
    const Result* outputs
    Py_ssize_t prologue_length, body_length, scalar_count, output_count, rows
    Joined joined  # the whole body, or NULL

ctypedef const double* Operand  # a row or a scalar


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


cdef inline Place decode(int place) noexcept:
    return Place(BANKS, ~place) if place < 0 else Place(place % BANKS, place // BANKS)


cdef const Instruction* load_instructions(list listed, addresses, list owner) except NULL:
    cdef Instruction* loaded = <Instruction*>allocate(len(listed) * sizeof(Instruction), owner)
    cdef Instruction* here = loaded
    cdef tuple each
    cdef Py_ssize_t k
    for each in listed:
        op, here.out = each[0], decode(each[1])
        for k in range(3):
            here.operands[k] = decode(each[min(k + 2, len(each) - 1)])
            here.scalar_operands |= (here.operands[k].bank == BANKS) << k
        if not isinstance(op, str):
            here.op, here.function = OUTSIDE, op.address or addresses[op]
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
        <Joined><size_t>(code.native[0] if code.native else 0),
    )
    owner.append(code)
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
    elif op == SQUARE_MULTIPLY:
        out[0] = (a * a) * b
    elif op == SQUARE_MULTIPLY_ADD:
        out[0] = (a * a) * b + c
    elif op == CHAIN:
        out[0] = select(at_most(vabs(a), zero), zero, a * b)
    elif op == EXCESS:
        out[0] = positive(a - b)
    else:
        out[0] = positive(a - b) * c


cdef inline Vec fetch(Operand operand, bint is_scalar, Py_ssize_t i) noexcept nogil:
    if is_scalar:
        return splat(operand[0])
    return (<const Vec*>operand)[i]


cdef inline Inlined loop(
    Opcode op, int scalars, Vec* out, Operand a, Operand b, Operand c, Py_ssize_t n
) noexcept nogil:
    """`scalars` has a bit for each operand that is one. Rows have an even number of vectors."""
    cdef double x = a[0], y = b[0], z = c[0]  # copies, which no store can change
    cdef Vec[2] results
    cdef Py_ssize_t i, k
    if scalars & 1:
        a = &x
    if scalars & 2:
        b = &y
    if scalars & 4:
        c = &z
    for i in range(0, n, 2):
        for k in range(2):
            operate(
                op, results + k, fetch(a, scalars & 1, i + k), fetch(b, scalars & 2, i + k),
                fetch(c, scalars & 4, i + k),
            )
        out[i], out[i + 1] = results[0], results[1]


cdef inline Inlined sweep(
    Opcode op, int arity, int scalars, Vec* out, Operand a, Operand b, Operand c, Py_ssize_t n
) noexcept nogil:
    scalars &= (1 << arity) - 1
    if scalars == 0:
        loop(op, 0, out, a, b, c, n)
    elif scalars == 1:
        loop(op, 1, out, a, b, c, n)
    elif scalars == 2:
        loop(op, 2, out, a, b, c, n)
    elif scalars == 3:
        loop(op, 3, out, a, b, c, n)
    elif scalars == 4:
        loop(op, 4, out, a, b, c, n)
    elif scalars == 5:
        loop(op, 5, out, a, b, c, n)
    elif scalars == 6:
        loop(op, 6, out, a, b, c, n)
    else:
        loop(op, 7, out, a, b, c, n)


cdef inline Inlined elementary(
    Opcode op, int scalars, Vec* out, Operand a, Operand b, Py_ssize_t i, int count
) noexcept nogil:
    """Vector code for the usual arguments, and the C library for any lane that is not."""
    cdef Vec[BATCH] x, strain  # at least 1 where the vector code cannot be trusted
    cdef Vec worst = splat(0.0)
    cdef int k
    for k in range(count):
        x[k], strain[k] = fetch(a, scalars & 1, i + k), splat(0.0)
        if op != EXP:
            strain[k] = select(at_most(splat(1e-300), x[k]), 1e-300 * x[k], splat(1.0))
    if op != EXP:
        vlogs(x, count)
    for k in range(count):
        if op == POWER:
            x[k] *= fetch(b, scalars & 2, i + k)
        if op != LOG:  # a power magnifies the logarithm's rounding by the size of that product
            strain[k] = select(
                at_most(vabs(x[k]), splat(30.0 if op == POWER else 700.0)), strain[k], splat(1.0)
            )
        worst = vmax(worst, strain[k])
    if op != LOG:
        vexps(x, count)
    if any_lane(at_most(splat(1.0), worst)):
        for k in range(count):
            x[k] = mended(
                op, x[k], strain[k], fetch(a, scalars & 1, i + k), fetch(b, scalars & 2, i + k)
            )
    for k in range(count):
        out[i + k] = x[k]


cdef inline Inlined sweep_elementary(
    Opcode op, int scalars, Vec* out, Operand a, Operand b, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i = 0
    while i + BATCH <= n:
        elementary(op, scalars, out, a, b, i, BATCH)
        i += BATCH
    while i < n:
        elementary(op, scalars, out, a, b, i, 2)
        i += 2


cdef Vec mended(Opcode op, Vec result, Vec strain, Vec base, Vec exponent) noexcept nogil:
    cdef double* x = <double*>&result
    cdef const double* a = <const double*>&base
    cdef const double* b = <const double*>&exponent
    cdef int k
    for k in range(WIDTH):
        if (<const double*>&strain)[k] >= 1.0:
            x[k] = exp(a[k]) if op == EXP else log(a[k]) if op == LOG else libm.pow(a[k], b[k])
    return result


cdef void execute_function(
    const Instruction* instruction, Vec* out, Operand a, Operand b, Py_ssize_t n
) noexcept nogil:
    cdef int scalars = instruction.scalar_operands
    cdef Py_ssize_t lane
    if instruction.op == EXP:
        sweep_elementary(EXP, scalars, out, a, b, n)
    elif instruction.op == LOG:
        sweep_elementary(LOG, scalars, out, a, b, n)
    elif instruction.op == POWER:
        sweep_elementary(POWER, scalars, out, a, b, n)
    elif instruction.op == NORMAL_CDF:
        if <Operand>out != a:
            sweep(COPY, 1, scalars, out, a, a, a, n)
        normal_cdf_row(out, n)
    elif instruction.op == WHOLE:
        for lane in range(n):
            out[lane] = whole_number(fetch(a, scalars & 1, lane))
    elif instruction.op == TAKE:  # A table is a scalar, which holds its address.
        for lane in range(n):
            out[lane] = take_lanes(<const Table*><size_t>a[0], fetch(b, scalars & 2, lane))
    elif instruction.op == CELL:
        for lane in range(n):
            out[lane] = as_real(cells_at(<const Table*><size_t>a[0], fetch(b, scalars & 2, lane)))
    else:
        for lane in range(1 if scalars else n * WIDTH):
            (<double*>out)[lane] = (<Library>instruction.function)(a[lane])


cdef inline Inlined execute(
    const Instruction* instruction, Vec* out, Operand a, Operand b, Operand c, Py_ssize_t n
) noexcept nogil:
    cdef int scalars = instruction.scalar_operands
    cdef Opcode op = instruction.op
    if op == COPY:
        sweep(COPY, 1, scalars, out, a, b, c, n)
    elif op == ADD:
        sweep(ADD, 2, scalars, out, a, b, c, n)
    elif op == SUBTRACT:
        sweep(SUBTRACT, 2, scalars, out, a, b, c, n)
    elif op == MULTIPLY:
        sweep(MULTIPLY, 2, scalars, out, a, b, c, n)
    elif op == DIVIDE:
        sweep(DIVIDE, 2, scalars, out, a, b, c, n)
    elif op == MAXIMUM:
        sweep(MAXIMUM, 2, scalars, out, a, b, c, n)
    elif op == MINIMUM:
        sweep(MINIMUM, 2, scalars, out, a, b, c, n)
    elif op == ABSOLUTE:
        sweep(ABSOLUTE, 1, scalars, out, a, b, c, n)
    elif op == SQRT:
        sweep(SQRT, 1, scalars, out, a, b, c, n)
    elif op == LESS:
        sweep(LESS, 2, scalars, out, a, b, c, n)
    elif op == LESS_EQUAL:
        sweep(LESS_EQUAL, 2, scalars, out, a, b, c, n)
    elif op == EQUAL:
        sweep(EQUAL, 2, scalars, out, a, b, c, n)
    elif op == NOT_EQUAL:
        sweep(NOT_EQUAL, 2, scalars, out, a, b, c, n)
    elif op == NOT:
        sweep(NOT, 1, scalars, out, a, b, c, n)
    elif op == WHERE:
        sweep(WHERE, 3, scalars, out, a, b, c, n)
    elif op == ADD_ADD:
        sweep(ADD_ADD, 3, scalars, out, a, b, c, n)
    elif op == MULTIPLY_ADD:
        sweep(MULTIPLY_ADD, 3, scalars, out, a, b, c, n)
    elif op == MULTIPLY_SUBTRACT:
        sweep(MULTIPLY_SUBTRACT, 3, scalars, out, a, b, c, n)
    elif op == SUBTRACT_MULTIPLY:
        sweep(SUBTRACT_MULTIPLY, 3, scalars, out, a, b, c, n)
    elif op == EXCESS:
        sweep(EXCESS, 2, scalars, out, a, b, c, n)
    elif op == EXCESS_MULTIPLY:
        sweep(EXCESS_MULTIPLY, 3, scalars, out, a, b, c, n)
    elif op == SQUARE_MULTIPLY:
        sweep(SQUARE_MULTIPLY, 2, scalars, out, a, b, c, n)
    elif op == SQUARE_MULTIPLY_ADD:
        sweep(SQUARE_MULTIPLY_ADD, 3, scalars, out, a, b, c, n)
    elif op == CHAIN:
        sweep(CHAIN, 2, scalars, out, a, b, c, n)
    else:
        execute_function(instruction, out, a, b, n)


cdef bint run(
    const Instruction* instruction, const Instruction* end, Vec** banks, const double* scalars,
    Py_ssize_t n,
) noexcept nogil:
    """On rows of `n` vectors, in `BANKS` banks. False if an outside function failed."""
    cdef (const double*)[BANKS + 1] starts
    cdef Py_ssize_t[BANKS + 1] strides
    cdef Operand[3] given
    cdef Vec* out
    cdef Place place
    cdef int k
    for k in range(BANKS):
        starts[k], strides[k] = <const double*>banks[k], n * WIDTH
    starts[BANKS], strides[BANKS] = scalars, 1
    while instruction != end:
        out = banks[instruction.out.bank] + instruction.out.number * n
        for k in range(3):
            place = instruction.operands[k]
            given[k] = starts[place.bank] + place.number * strides[place.bank]
        if instruction.op != OUTSIDE:
            execute(instruction, out, given[0], given[1], given[2], n)
        elif (<Outside>instruction.function)(<double*>out, given[0], n * WIDTH) != 1:
            return False
        instruction += 1
    return True


cdef bint run_on_rows(
    const Routine* routine, Vec* registers, Vec** rows, const double* scalars, Py_ssize_t n
) noexcept nogil:
    """The body of a routine whose bank 1 is `rows`, which lie anywhere."""
    cdef const Instruction* instruction = routine.body
    cdef Operand[4] given
    cdef Place place
    cdef int k
    while instruction != routine.body + routine.body_length:
        for k in range(4):
            place = instruction.operands[k] if k < 3 else instruction.out
            if place.bank == BANKS:
                given[k] = scalars + place.number
            elif place.bank:
                given[k] = <Operand>rows[place.number]
            else:
                given[k] = <Operand>(registers + place.number * n)
        if instruction.op != OUTSIDE:
            execute(instruction, <Vec*>given[3], given[0], given[1], given[2], n)
        elif (<Outside>instruction.function)(<double*>given[3], given[0], n * WIDTH) != 1:
            return False
        instruction += 1
    return True


cdef double on_short_row(Instruction instruction, const double* scalars) noexcept nogil:
    cdef Vec[2] short_row
    cdef (Vec*)[BANKS] banks = [&short_row[0], NULL, NULL, NULL]
    instruction.out = Place(0, 0)
    run(&instruction, &instruction + 1, banks, scalars, 2)
    return (<double*>short_row)[0]


cdef void run_prologue(const Routine* routine, double* scalars) noexcept nogil:
    """An SDE's may run at every step, so the commonest operations are done here."""
    cdef const Instruction* instruction
    cdef double a, b
    cdef Py_ssize_t number
    for number in range(routine.prologue_length):
        instruction = routine.prologue + number
        a, b = scalars[instruction.operands[0].number], scalars[instruction.operands[1].number]
        if instruction.op == MULTIPLY:
            a *= b
        elif instruction.op == ADD:
            a += b
        elif instruction.op == DIVIDE:
            a /= b
        elif instruction.op == SQRT:
            a = sqrt(a)
        elif instruction.op == LESS:
            a = a < b
        elif instruction.op == WHERE:
            a = scalars[instruction.operands[2].number] if a <= 0.0 else b
        else:
            a = on_short_row(instruction[0], scalars)
        scalars[instruction.out.number] = a


cdef inline bint run_body(
    const Routine* routine, Py_ssize_t output, Vec* rows, const double* scalars, Py_ssize_t n
) noexcept nogil:
    """Of a routine with one bank: from the output before, up to this one."""
    cdef (Vec*)[BANKS] banks
    cdef Py_ssize_t start = routine.outputs[output - 1].end if output else 0
    banks[0] = banks[1] = banks[2] = banks[3] = rows
    return run(routine.body + start, routine.body + routine.outputs[output].end, banks, scalars, n)
