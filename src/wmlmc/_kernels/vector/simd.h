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

#if defined(_OPENMP)
#include <omp.h>
#define WM_OPENMP 1
#define wm_openmp_threads() omp_get_max_threads()
#else
#define WM_OPENMP 0
#define wm_openmp_threads() 0
#endif

/* clang-cl has GCC's extensions, but poses as MSVC and leaves __GNUC__ undefined. */
#if defined(__GNUC__) || defined(__clang__)
#define WM_GNU_EXTENSIONS
#endif

#if !defined(WM_GNU_EXTENSIONS) || defined(WMLMC_SCALAR)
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

#if defined(WM_GNU_EXTENSIONS)
#define WM_INLINE static inline __attribute__((always_inline, unused))
#define WM_INLINED __attribute__((always_inline)) void
#else
#define WM_INLINE static __forceinline
#define WM_INLINED void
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

/* out[j] takes table[at[lane] + j], for j < 4. Since the microcode that mends "Downfall", this is
 * many times as fast as four gathers. */
WM_INLINE void wm_gather_four(const double *table, const uint64_t *at, wm_vec *out) {
#if WM_WIDTH == 8
#define WM_TWO_LANES(a, b) _mm512_insertf64x4( \
    _mm512_castpd256_pd512(_mm256_loadu_pd(table + at[a])), _mm256_loadu_pd(table + at[b]), 1)
    __m512d a = WM_TWO_LANES(0, 2), b = WM_TWO_LANES(1, 3);
    __m512d c = WM_TWO_LANES(4, 6), d = WM_TWO_LANES(5, 7);
    __m512d low = _mm512_unpacklo_pd(a, b), high = _mm512_unpacklo_pd(c, d);
    out[0] = _mm512_shuffle_f64x2(low, high, 0x88);
    out[2] = _mm512_shuffle_f64x2(low, high, 0xDD);
    low = _mm512_unpackhi_pd(a, b), high = _mm512_unpackhi_pd(c, d);
    out[1] = _mm512_shuffle_f64x2(low, high, 0x88);
    out[3] = _mm512_shuffle_f64x2(low, high, 0xDD);
#else
    int i, j;
    for (j = 0; j < 4; j++) {
        wm_vec x = wm_splat(0.0);
        for (i = 0; i < WM_WIDTH; i++) wm_lane(x, i) = table[at[i] + j];
        out[j] = x;
    }
#endif
}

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
WM_INLINE wm_vec wm_reciprocal_sqrt(wm_vec x) { /* good to 1e-12 only */
    wm_vec y = _mm512_rsqrt14_pd(x), error = 1.0 - x * y * y;
    return y + y * error * (0.5 + error * 0.375);
}
#else
#define wm_reciprocal_sqrt(x) (1.0 / wm_sqrt(x))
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

/* Append the chosen lanes to `packed`, and count them. May write a whole vector. */
WM_INLINE int wm_pack(wm_mask chosen, wm_vec x, double *packed) {
#if WM_WIDTH == 8
    _mm512_storeu_pd(packed, _mm512_mask_compress_pd(x, chosen, x));
    return __builtin_popcount(chosen);
#else
    int i, count = 0;
    for (i = 0; i < WM_WIDTH; i++) {
        packed[count] = wm_lane(x, i);
        count += wm_lane(chosen, i) != 0;
    }
    return count;
#endif
}

/* The reverse: fill the chosen lanes of `x` from `packed`. May read a whole vector. */
WM_INLINE int wm_unpack(wm_mask chosen, wm_vec *x, const double *packed) {
#if WM_WIDTH == 8
    *x = _mm512_mask_expand_pd(*x, chosen, _mm512_loadu_pd(packed));
    return __builtin_popcount(chosen);
#else
    wm_vec spread = *x;
    int i, count = 0;
    for (i = 0; i < WM_WIDTH; i++) {
        wm_lane(spread, i) = packed[count];
        count += wm_lane(chosen, i) != 0;
    }
    *x = wm_select(chosen, spread, *x);
    return count;
#endif
}

/* The low 32 bits, in reverse order, as the high 32. */
#if WM_WIDTH >= 4
WM_INLINE wm_bits wm_reverse32(wm_bits x) {
    typedef long long integers __attribute__((vector_size(8 * WM_WIDTH)));
#define WM_SHUFFLE(table, at) ((wm_bits)WM_X86(shuffle_epi8)((integers)(table), (integers)(at)))
#if WM_WIDTH == 8
#define WM_BYTES(low, high) ((wm_bits){low, high, low, high, low, high, low, high})
#else
#define WM_BYTES(low, high) ((wm_bits){low, high, low, high})
#endif
    const wm_bits reversed_nibbles = WM_BYTES(0x0E060A020C040800ULL, 0x0F070B030D050901ULL);
    x = WM_SHUFFLE(x, WM_BYTES(0x0001020380808080ULL, 0x08090A0B80808080ULL));
    return WM_SHUFFLE(reversed_nibbles << 4, x & 0x0F0F0F0F0F0F0F0FULL) |
           WM_SHUFFLE(reversed_nibbles, (x >> 4) & 0x0F0F0F0F0F0F0F0FULL);
}
#else
WM_INLINE wm_bits wm_swap_fields(wm_bits x, uint64_t low_fields, int width) {
    return ((x >> width) & low_fields) | ((x << width) & ~low_fields);
}
WM_INLINE wm_bits wm_reverse32(wm_bits x) {
    x = wm_swap_fields(x, 0x5555555555555555ULL, 1);
    x = wm_swap_fields(x, 0x3333333333333333ULL, 2);
    x = wm_swap_fields(x, 0x0F0F0F0F0F0F0F0FULL, 4);
    x = wm_swap_fields(x, 0x00FF00FF00FF00FFULL, 8);
    return (x << 48) | ((x << 16) & 0x0000FFFF00000000ULL);
}
#endif

/* Under AddressSanitizer, the slack that aligns an allocation counts as lying outside it. */
#if defined(__SANITIZE_ADDRESS__)
#include <sanitizer/asan_interface.h>
#define wm_forbid(start, bytes) __asan_poison_memory_region(start, bytes)
#else
#define wm_forbid(start, bytes) ((void)0)
#endif

#endif
