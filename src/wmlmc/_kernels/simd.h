/* One vector type for the Cython kernels, as wide as the instruction set being compiled.
 *
 * Cython is told that wm_vec is a double, so its arithmetic becomes the same C operators, which
 * GCC and Clang apply to every lane. Compilers without vector extensions (MSVC) get one lane.
 */
#ifndef WMLMC_SIMD_H
#define WMLMC_SIMD_H

#include <math.h>
#include <stdint.h>
#include <string.h>

#include "coefficients.h"

#if defined(_OPENMP)
#include <omp.h>
#define WM_OPENMP 1
#define wm_openmp_threads() omp_get_max_threads()
#else
#define WM_OPENMP 0
#define wm_openmp_threads() 0
#endif

#if !defined(__GNUC__) || defined(WMLMC_SCALAR)
#define WM_WIDTH 1
#elif defined(__AVX512F__)
#define WM_WIDTH 8
#define WM_X86(name) _mm512_##name
#elif defined(__AVX2__)
#define WM_WIDTH 4
#define WM_X86(name) _mm256_##name
#elif defined(__SSE2__)
#define WM_WIDTH 2
#define WM_X86(name) _mm_##name
#elif defined(__aarch64__)
#define WM_WIDTH 2
#include <arm_neon.h>
#else
#define WM_WIDTH 1
#endif

#if defined(__GNUC__)
#define WM_INLINE static inline __attribute__((always_inline, unused))
#else
#define WM_INLINE static __forceinline
#endif

#if WM_WIDTH == 1

typedef double wm_vec;
typedef uint64_t wm_bits;
typedef int wm_mask;
#define wm_splat(x) ((double)(x))
#define wm_splat_bits(x) ((uint64_t)(x))
#define wm_lane(x, i) (x)
#define wm_at_most(a, b) ((a) <= (b))
#define wm_select(mask, a, b) ((mask) ? (a) : (b))
#define wm_any(mask) (mask)
#define wm_sqrt sqrt
WM_INLINE wm_bits wm_to_bits(wm_vec x) { wm_bits b; memcpy(&b, &x, 8); return b; }
WM_INLINE wm_vec wm_from_bits(wm_bits b) { wm_vec x; memcpy(&x, &b, 8); return x; }

#else

/* Aligned like a double, so that any array of doubles can be read as vectors. */
#define WM_VECTOR __attribute__((vector_size(8 * WM_WIDTH), aligned(8), may_alias))
typedef double wm_vec WM_VECTOR;
typedef uint64_t wm_bits WM_VECTOR;
#define wm_to_bits(x) ((wm_bits)(x))
#define wm_from_bits(b) ((wm_vec)(b))
#define wm_lane(x, i) ((x)[i])
WM_INLINE wm_vec wm_splat(double x) { return x - (wm_vec){0}; }
WM_INLINE wm_bits wm_splat_bits(uint64_t x) { return x + (wm_bits){0}; }

#if defined(WM_X86)
#include <immintrin.h>
#define wm_sqrt(x) ((wm_vec)WM_X86(sqrt_pd)(x))
#else
#define wm_sqrt(x) ((wm_vec)vsqrtq_f64((float64x2_t)(x)))
#endif

#if WM_WIDTH == 8
typedef __mmask8 wm_mask;
#define wm_at_most(a, b) _mm512_cmp_pd_mask(a, b, _CMP_LE_OQ)
#define wm_select(mask, a, b) ((wm_vec)_mm512_mask_blend_pd(mask, b, a))
#define wm_any(mask) ((mask) != 0)
#else
typedef wm_bits wm_mask;
#define wm_at_most(a, b) ((wm_mask)((a) <= (b)))
WM_INLINE wm_vec wm_select(wm_mask mask, wm_vec a, wm_vec b) {
    return (wm_vec)((mask & (wm_bits)a) | (~mask & (wm_bits)b));
}
#if defined(WM_X86)
#define wm_any(mask) (WM_X86(movemask_pd)((wm_vec)(mask)) != 0)
#else
#define wm_any(mask) (vmaxvq_u32((uint32x4_t)(mask)) != 0)
#endif
#endif

#endif

/* A NaN in the second argument comes through, so that a broken path cannot become a price. */
#if defined(WM_X86)
#define wm_max(a, b) ((wm_vec)WM_X86(max_pd)(a, b))
#define wm_min(a, b) ((wm_vec)WM_X86(min_pd)(a, b))
#else
WM_INLINE wm_vec wm_max(wm_vec a, wm_vec b) { return wm_select(wm_at_most(b, a), a, b); }
WM_INLINE wm_vec wm_min(wm_vec a, wm_vec b) { return wm_select(wm_at_most(a, b), a, b); }
#endif

/* The product of the low halves. */
WM_INLINE wm_bits wm_multiply32(wm_bits a, wm_bits b) {
#if defined(WM_X86)
    typedef long long integers __attribute__((vector_size(8 * WM_WIDTH)));
    return (wm_bits)WM_X86(mul_epu32)((integers)a, (integers)b);
#elif WM_WIDTH == 2
    return (wm_bits)vmull_u32(vmovn_u64((uint64x2_t)a), vmovn_u64((uint64x2_t)b));
#else
    return (a & 0xFFFFFFFFu) * (b & 0xFFFFFFFFu);
#endif
}

#if WM_WIDTH == 8
#define wm_rotate(x, by) ((wm_bits)_mm512_rol_epi64((__m512i)(x), by))
#define wm_gather(table, at) ((wm_vec)_mm512_i64gather_pd((__m512i)(at), table, 8))
#else
WM_INLINE wm_bits wm_rotate(wm_bits x, int by) { return (x << by) | (x >> (64 - by)); }
WM_INLINE wm_vec wm_gather(const double *table, wm_bits at) {
    wm_vec x = wm_splat(0.0);
    int i;
    for (i = 0; i < WM_WIDTH; i++) wm_lane(x, i) = table[wm_lane(at, i)];
    return x;
}
#endif

/* For loops that would wait on the divider. Good to two units in the last place, for x > 0. */
#if WM_WIDTH == 8
WM_INLINE wm_vec wm_reciprocal(wm_vec x) {
    wm_vec y = _mm512_rcp14_pd(x), error = 1.0 - x * y;
    y += y * error;
    return y + y * (error * error);
}
WM_INLINE wm_vec wm_quick_sqrt(wm_vec x) {
    wm_vec y = _mm512_rsqrt14_pd(x), root = x * y, error = 1.0 - root * y;
    return root + root * error * (0.5 + error * (0.375 + error * 0.3125));
}
#else
#define wm_reciprocal(x) (1.0 / (x))
#define wm_quick_sqrt wm_sqrt
#endif

WM_INLINE double wm_total(wm_vec x) {
#if WM_WIDTH == 8
    return _mm512_reduce_add_pd(x);
#else
    double total = 0.0;
    int i;
    for (i = 0; i < WM_WIDTH; i++) total += wm_lane(x, i);
    return total;
#endif
}

/* Horner's rule on the odd and even powers apart, which halves the chain of dependent steps. */
WM_INLINE wm_vec wm_horner(wm_vec x, const double *c, int terms) {
    wm_vec square = x * x, first = wm_splat(c[0]), second = wm_splat(c[1]);
    int i;
    for (i = 2; i + 1 < terms; i += 2) {
        first = first * square + c[i];
        second = second * square + c[i + 1];
    }
    return terms % 2 ? (first * square + c[terms - 1]) + second * x : first * x + second;
}
#define wm_polynomial(x, c) wm_horner(x, c, (int)(sizeof(c) / sizeof(double)))

/* The plain rule has fewer instructions, and wins where there is other work to overlap it with. */
WM_INLINE wm_vec wm_plain_horner(wm_vec x, const double *c, int terms) {
    wm_vec value = wm_splat(c[0]);
    int i;
    for (i = 1; i < terms; i++) value = value * x + c[i];
    return value;
}
#define wm_short_polynomial(x, c) wm_plain_horner(x, c, (int)(sizeof(c) / sizeof(double)))

/* The logarithm of a positive normal number, 2^e m with m near 1. */
#if WM_WIDTH == 8
/* Two registers hold a table of 16, which saves the division. */
#define wm_look_up(table, at) \
    ((wm_vec)_mm512_permutex2var_pd(_mm512_loadu_pd(table), at, _mm512_loadu_pd(table + 8)))
WM_INLINE wm_vec wm_log(wm_vec x) {
    wm_vec e = _mm512_getexp_pd(x * (4.0 / 3.0));
    wm_vec m = _mm512_getmant_pd(x, _MM_MANT_NORM_p75_1p5, _MM_MANT_SIGN_zero);
    __m512i cell = (__m512i)(m * 20.0 + 6755399441055744.0);
    wm_vec r = m * wm_look_up(WM_INVERSES, cell) - 1.0;
    return (e * 0.6931471805599453 + wm_look_up(WM_LOGS, cell)) + r * wm_polynomial(r, WM_LOG1P);
}
#else
/* log m = 2 atanh((m - 1) / (m + 1)), for m from the root of 1/2 to the root of 2. */
WM_INLINE wm_vec wm_log(wm_vec x) {
    const uint64_t root_half = 0x3FE6A09E667F3BCDULL, one = 0x3FF0000000000000ULL;
    wm_bits shifted = wm_to_bits(x) + (one - root_half);
    wm_vec e = wm_from_bits((shifted >> 52) | 0x4330000000000000ULL) - (4503599627370496.0 + 1023);
    wm_vec m = wm_from_bits((shifted & 0x000FFFFFFFFFFFFFULL) + root_half);
    wm_vec s = (m - 1.0) / (m + 1.0), square = s * s;
    return e * 0.6931471805599453 + s * (2.0 + square * wm_short_polynomial(square, WM_LOG));
}
#endif

#endif
