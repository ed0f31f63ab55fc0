/* Polynomials, the logarithm and the exponential: the functions whose form depends on the processor.
 *
 * Each takes `count` vectors, a constant of at most WM_BATCH, through each instruction
 * together. One vector alone would leave the processor waiting on its chain of dependent steps.
 */
#ifndef WMLMC_ELEMENTARY_H
#define WMLMC_ELEMENTARY_H

#include "coefficients.h"
#include "simd.h"

#define WM_BATCH (WM_WIDTH == 1 ? 8 : 4)
#define WM_TERMS(c) ((int)(sizeof(c) / sizeof(double)))
#if defined(WM_GNU_EXTENSIONS) && defined(__OPTIMIZE__) && !defined(__SANITIZE_ADDRESS__)
#define WM_UNROLLED _Pragma("GCC unroll 32")
#else
#define WM_UNROLLED
#endif
#define WM_EACH WM_UNROLLED for (k = 0; k < count; k++)

WM_INLINE void wm_horners(wm_vec *out, const wm_vec *x, int count, const double *c, int terms) {
    int i, k;
    if (count == 1) { /* taking the odd and even powers apart halves the chain */
        wm_vec square = x[0] * x[0], first = wm_splat(c[0]), second = wm_splat(c[1]);
        WM_UNROLLED for (i = 2; i + 1 < terms; i += 2) {
            first = first * square + c[i];
            second = second * square + c[i + 1];
        }
        out[0] = terms % 2 ? (first * square + c[terms - 1]) + second * x[0] : first * x[0] + second;
        return;
    }
    WM_EACH out[k] = wm_splat(c[0]);
    WM_UNROLLED for (i = 1; i < terms; i++) {
        WM_EACH out[k] = out[k] * x[k] + c[i];
    }
}
#define wm_polynomials(out, x, count, c) wm_horners(out, x, count, c, WM_TERMS(c))

/* wm_logs replaces positive normal numbers, 2^e m with m near 1, by their logarithms.
 * wm_exps needs arguments from -708 to 709. Adding WM_ROUNDER rounds a number to an integer, and
 * leaves that in the low bits. */
#define WM_ROUNDER 6755399441055744.0
#define WM_LOG_2 0.6931471805599453
#define wm_less_logs_of_2(x, k) ((x - k * 0.693145751953125) - k * 1.4286068203094173e-06)

#if WM_WIDTH == 8

/* Two registers hold a table of 16. */
#define wm_look_up(table, at) \
    ((wm_vec)_mm512_permutex2var_pd(_mm512_loadu_pd(table), (__m512i)(at), _mm512_loadu_pd(table + 8)))

WM_INLINE void wm_logs(wm_vec *x, int count) {
    wm_vec e[WM_BATCH], m[WM_BATCH], cell[WM_BATCH], series[WM_BATCH];
    int k;
    WM_EACH m[k] = _mm512_getmant_pd(x[k], _MM_MANT_NORM_p75_1p5, _MM_MANT_SIGN_zero);
    WM_EACH e[k] = _mm512_getexp_pd(x[k] * (4.0 / 3.0));
    WM_EACH cell[k] = m[k] * 20.0 + WM_ROUNDER;
    WM_EACH m[k] = m[k] * wm_look_up(WM_INVERSES, cell[k]) - 1.0;
    WM_EACH e[k] = e[k] * WM_LOG_2 + wm_look_up(WM_LOGS, cell[k]);
    wm_polynomials(series, m, count, WM_LOG1P);
    WM_EACH x[k] = e[k] + m[k] * series[k];
}

WM_INLINE void wm_exps(wm_vec *x, int count) {
    wm_vec root[WM_BATCH], e[WM_BATCH], series[WM_BATCH];
    int k;
    WM_EACH root[k] = x[k] * (1 / WM_LOG_2) + WM_ROUNDER / 16;
    WM_EACH e[k] = root[k] - WM_ROUNDER / 16;
    WM_EACH root[k] = wm_look_up(WM_ROOTS_OF_2, root[k]);
    WM_EACH x[k] = wm_less_logs_of_2(x[k], e[k]);
    wm_polynomials(series, x, count, WM_EXPM1);
    WM_EACH x[k] = _mm512_scalef_pd(root[k] + root[k] * x[k] * series[k], e[k]);
}

#else

#define wm_look_up(table, at) wm_gather(table, (at) & 15)

/* log m = 2 atanh((m - 1) / (m + 1)), for m from the root of 1/2 to the root of 2. */
WM_INLINE void wm_logs(wm_vec *x, int count) {
    const uint64_t root_half = 0x3FE6A09E667F3BCDULL, one = 0x3FF0000000000000ULL;
    wm_vec e[WM_BATCH], s[WM_BATCH], square[WM_BATCH], series[WM_BATCH];
    int k;
    WM_EACH {
        wm_bits shifted = wm_to_bits(x[k]) + (one - root_half);
        wm_vec m = wm_from_bits((shifted & 0x000FFFFFFFFFFFFFULL) + root_half);
        e[k] = wm_from_bits((shifted >> 52) | 0x4330000000000000ULL) - (4503599627370496.0 + 1023);
        s[k] = (m - 1.0) / (m + 1.0);
    }
    WM_EACH square[k] = s[k] * s[k];
    wm_polynomials(series, square, count, WM_LOG);
    WM_EACH x[k] = e[k] * WM_LOG_2 + s[k] * (2.0 + square[k] * series[k]);
}

WM_INLINE void wm_exps(wm_vec *x, int count) {
    wm_vec rounded[WM_BATCH], series[WM_BATCH];
    int k;
    WM_EACH rounded[k] = x[k] * (1 / WM_LOG_2) + (WM_ROUNDER + 1023);
    WM_EACH x[k] = wm_less_logs_of_2(x[k], (rounded[k] - (WM_ROUNDER + 1023)));
    wm_polynomials(series, x, count, WM_EXP);
    WM_EACH x[k] = 1.0 + x[k] + x[k] * x[k] * series[k];
    WM_EACH x[k] *= wm_from_bits(wm_to_bits(rounded[k]) << 52);
}

#endif

#endif
