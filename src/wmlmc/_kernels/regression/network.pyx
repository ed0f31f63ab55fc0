# A value as a function of a path's features, and the sums that fit it by least squares.
#
# The function is linear, plus one hidden layer of neurons. A neuron's activation is |t| with its
# corner rounded between -1 and 1, where t is linear in the features. The parameters are a constant
# and a slope for each feature, then for each neuron its weight, the constant in t, and the slopes
# of t. Neurons come in fours. Checkpoints hold these parameters, so their meaning must not change.

cdef inline Vec activation(Vec t) noexcept nogil:
    """This is the rounded |t| plus a constant. It has three derivatives."""
    cdef Vec square = vmin(splat(1.0), t * t)
    return vmax(splat(1.0), vabs(t)) + square * (0.9375 + square * (0.0625 * square - 0.3125))


cdef inline Vec activation_slope(Vec t) noexcept nogil:
    cdef Vec inside = vmax(splat(-1.0), vmin(splat(1.0), t))
    cdef Vec square = inside * inside
    return inside * (1.875 + square * (0.375 * square - 1.25))


cdef void evaluate_network(
    const double* parameters, int neurons, int features, const Vec* x, Py_ssize_t stride,
    Py_ssize_t n, Vec* out,
) noexcept nogil:
    """Four neurons move together on two vectors, so that each load serves several products."""
    cdef const double* own
    cdef Vec[4] left, right
    cdef Vec first, second
    cdef Py_ssize_t i
    cdef int feature, group, k, length = features + 2
    for i in range(0, n, 2):
        first = second = splat(parameters[0])
        for feature in range(features):
            first += parameters[1 + feature] * x[feature * stride + i]
            second += parameters[1 + feature] * x[feature * stride + i + 1]
        for group in range(neurons // 4):
            own = parameters + 1 + features + 4 * group * length
            for k in range(4):
                left[k] = splat(own[k * length + 1])
                right[k] = left[k]
            for feature in range(features):
                for k in range(4):
                    left[k] += own[k * length + 2 + feature] * x[feature * stride + i]
                    right[k] += own[k * length + 2 + feature] * x[feature * stride + i + 1]
            for k in range(4):
                first += own[k * length] * activation(left[k])
                second += own[k * length] * activation(right[k])
        out[i], out[i + 1] = first, second


cdef void add_products(
    double* sums, const Vec* rows, Py_ssize_t count, Py_ssize_t stride, Py_ssize_t n
) noexcept nogil:
    """Add the dot products of `count` rows, a multiple of 4, to the lower triangle of `sums`."""
    cdef Vec[4][4] held
    cdef Py_ssize_t i, low, high
    cdef int j, k
    for high in range(0, count, 4):
        for low in range(0, high + 1, 4):
            for j in range(4):
                for k in range(4):
                    held[j][k] = splat(0.0)
            for i in range(n):
                for j in range(4):
                    for k in range(4):
                        held[j][k] += rows[(high + j) * stride + i] * rows[(low + k) * stride + i]
            for j in range(4):
                for k in range(4):
                    sums[(high + j) * count + low + k] += total(held[j][k])


@cython.final
cdef class FitKernel(Kernel):
    """Weighted least squares. The caller sets `parameters` and `data`, and clears `sums`.

    The rows of `data` are the features, the target and the weight. Each block of samples has its
    own `sums`: the products of the derivatives in the parameters, and then of the residual. Without
    `linearises`, only the residual's square is summed.
    """

    cdef public const double[::1] parameters
    cdef public const double[:, ::1] data
    cdef public bint linearises
    cdef double[:, :, ::1] sums
    cdef int neurons, features

    def __init__(self, int neurons, int features, double[:, :, ::1] sums, Py_ssize_t block):
        self.neurons, self.features, self.sums = neurons, features, sums
        self.size, self.outputs, self.lanes, self.block = 1, 1, 256, block
        self.area_rows[0] = 2 * sums.shape[1]

    cdef bint simulate(self, Tile* tile) noexcept nogil:
        cdef Py_ssize_t i, n = tile.n, apart = self.data.shape[1] // WIDTH
        cdef Py_ssize_t stride = n + 1  # rows that are read together must not share cache sets
        cdef Py_ssize_t last = self.parameters.shape[0], count = self.sums.shape[1]
        cdef const Vec* x = <const Vec*>&self.data[0, tile.start]
        cdef const Vec* target = x + self.features * apart
        cdef const Vec* weight = target + apart
        cdef double* sums = &self.sums[tile.start // self.block, 0, 0]
        cdef Vec* residual = tile.area[0] + last * stride
        cdef Vec squares = splat(0.0)
        evaluate_network(&self.parameters[0], self.neurons, self.features, x, apart, n, residual)
        for i in range(n):
            residual[i] = weight[i] * (target[i] - residual[i])
            squares += residual[i] * residual[i]
        if not self.linearises:
            sums[last * count + last] += total(squares)
            return True
        self.differentiate(tile.area[0], stride, x, apart, weight, n)
        fill(residual + stride, 0.0, (count - last - 1) * stride)
        add_products(sums, tile.area[0], count, stride, n)
        return carry_on(tile, 0.02 * count * count)

    cdef void differentiate(
        self, Vec* rows, Py_ssize_t stride, const Vec* x, Py_ssize_t apart, const Vec* weight,
        Py_ssize_t n,
    ) noexcept nogil:
        cdef const double* own = &self.parameters[1 + self.features]
        cdef Py_ssize_t i
        cdef int feature
        cdef Vec t
        copy(rows, weight, n)
        rows = self.times_features(rows, stride, x, apart, n)
        for _ in range(self.neurons):
            for i in range(n):
                t = splat(own[1])
                for feature in range(self.features):
                    t += own[2 + feature] * x[feature * apart + i]
                rows[i] = weight[i] * activation(t)
                rows[stride + i] = own[0] * weight[i] * activation_slope(t)
            rows = self.times_features(rows + stride, stride, x, apart, n)
            own += self.features + 2

    cdef inline Vec* times_features(
        self, Vec* row, Py_ssize_t stride, const Vec* x, Py_ssize_t apart, Py_ssize_t n
    ) noexcept nogil:
        """Follow a row with its product with each feature. Returns the row after those."""
        cdef Py_ssize_t i
        cdef int feature
        for feature in range(self.features):
            for i in range(n):
                row[(1 + feature) * stride + i] = row[i] * x[feature * apart + i]
        return row + (1 + self.features) * stride


cdef inline double dot(const double* a, const double* b, Py_ssize_t count) noexcept nogil:
    cdef Vec products = splat(0.0)
    cdef double rest = 0.0
    cdef Py_ssize_t i
    for i in range(count // WIDTH):
        products += (<const Vec*>a)[i] * (<const Vec*>b)[i]
    for i in range(count - count % WIDTH, count):
        rest += a[i] * b[i]
    return total(products) + rest


def damped_step(const double[:, :, ::1] sums, Py_ssize_t count, double damping, double floor):
    """Return Marquardt's step from `FitKernel`'s sums, and the fall in error that it predicts.

    Each diagonal entry gains `damping` times itself and `floor`. The solver is not LAPACK's, whose
    rounding depends on its number of threads: a fit would magnify that.
    """
    cdef double[:, ::1] factor = np.zeros((count + 3, count))
    cdef double* step = &factor[count, 0]
    cdef double* pulls = step + count
    cdef double* added = pulls + count
    cdef double left, predicted = 0.0
    cdef Py_ssize_t block, row, column
    with nogil:
        for block in range(sums.shape[0]):
            for row in range(count + 1):
                for column in range(min(row + 1, count)):
                    factor[row, column] += sums[block, row, column]
        for row in range(count):
            pulls[row], added[row] = step[row], damping * (factor[row, row] + floor)
        for row in range(count + 1):  # Cholesky's method, which also solves for the last row
            for column in range(min(row + 1, count)):
                left = factor[row, column] - dot(&factor[row, 0], &factor[column, 0], column)
                if column == row:
                    factor[row, row] = sqrt(max(0.0, left) + added[row])
                else:
                    factor[row, column] = left / factor[column, column]
        for row in range(count - 1, -1, -1):
            step[row] /= factor[row, row]
            predicted += step[row] * (pulls[row] + added[row] * step[row])
            for column in range(row):
                step[column] -= step[row] * factor[row, column]
    return factor.base[count], predicted
