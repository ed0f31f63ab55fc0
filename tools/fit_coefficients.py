"""Write the polynomial coefficients of the vector functions. Needs mpmath.

    python tools/fit_coefficients.py > src/wmlmc/_kernels/vector/coefficients.h

Each is a Chebyshev fit, in a variable that the kernels compute the same way.
"""

import mpmath as mp

mp.mp.dps = 60


def log_remainder(s2):
    s = mp.sqrt(s2)
    return (2 * mp.atanh(s) - 2 * s) / s**3


def exp_remainder(r):
    return mp.hyp1f1(1, 3, r) / 2  # (e^r - 1 - r) / r^2


def normal_tail_factor(shifted):
    t = shifted + mp.mpf(5) / 8
    x = 4 / t - 4
    return mp.ncdf(-x) * mp.exp(x**2 / 2) / t


def quantile_over_offset(w):
    twice_offset = mp.sqrt(-mp.expm1(-w))
    return 2 * mp.sqrt(2) * mp.erfinv(twice_offset) / twice_offset


FITS = {
    "LOG": (log_remainder, [0, 0.02944], 6),
    "LOG1P": (lambda r: mp.hyp2f1(1, 1, 2, -r), [-1 / 30, 1 / 30], 8),
    "EXP": (exp_remainder, [-0.3466, 0.3466], 10),
    "EXPM1": (lambda r: mp.hyp1f1(1, 2, r), [-0.0217, 0.0217], 6),
    "SIN": (lambda v2: mp.sinpi(mp.sqrt(v2)) / mp.sqrt(v2), [0, 0.25], 8),
    "COS": (lambda v2: mp.cospi(mp.sqrt(v2)), [0, 0.25], 8),
    "NORMAL_TAIL": (normal_tail_factor, [4 / 19 - 0.625, 0.375], 18),
    "QUANTILE_CENTRE": (lambda x: quantile_over_offset(x + 3.125), [-3.125, 3.125], 22),
    "QUANTILE_TAIL": (lambda x: quantile_over_offset((x + 4.25) ** 2), [-1.75, 1.75], 28),
}


def write(name, comment, values):
    print(f"\n/* {comment} */\nstatic const double WM_{name}[] = {{")
    for first in range(0, len(values), 3):
        print("    " + " ".join(f"{float(value)!r}," for value in values[first : first + 3]))
    print("};")


if __name__ == "__main__":
    print("/* Written by tools/fit_coefficients.py. Highest power first. */")
    for name, (function, interval, terms) in FITS.items():
        coefficients, error = mp.chebyfit(function, interval, terms, error=True)
        write(name, f"Largest error {float(error):.0e}", coefficients)
    inverses = [20 / k for k in sorted(range(15, 31), key=lambda k: k % 16)]
    write("INVERSES", "20 / k for k from 15 to 30, at k mod 16", inverses)
    write("LOGS", "Minus their logarithms", [-mp.log(inverse) for inverse in inverses])
    write("ROOTS_OF_2", "2 to the power k / 16", [mp.root(2**k, 16) for k in range(16)])
