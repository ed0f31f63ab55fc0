"""Which vector instructions both the processor and the operating system support."""

cdef extern from *:
    """
    #if defined(_MSC_VER) && defined(_M_X64) && !defined(__clang__)
    #include <intrin.h>
    static void wm_cpuid(unsigned leaf, unsigned *r) { __cpuidex((int *)r, leaf, 0); }
    static unsigned wm_saved_registers(void) { return (unsigned)_xgetbv(0); }
    #elif defined(__x86_64__)
    /* No <cpuid.h>: under clang-cl it can clash with <intrin.h>. */
    static void wm_cpuid(unsigned leaf, unsigned *r) {
        __asm__("cpuid" : "=a"(r[0]), "=b"(r[1]), "=c"(r[2]), "=d"(r[3]) : "a"(leaf), "c"(0));
    }
    static unsigned wm_saved_registers(void) {
        unsigned low, high;
        __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
        return low;
    }
    #else
    static void wm_cpuid(unsigned leaf, unsigned *r) { r[0] = r[1] = r[2] = r[3] = 0; }
    static unsigned wm_saved_registers(void) { return 0; }
    #endif
    """
    void cpuid "wm_cpuid"(unsigned leaf, unsigned* registers)
    unsigned saved_registers "wm_saved_registers"()


cdef bint has(unsigned word, unsigned wanted):
    return word & wanted == wanted


def instruction_sets():
    """Names of the back ends that can run here, slowest first."""
    cdef unsigned[4] highest, basic, extended
    cpuid(0, highest)
    if highest[0] < 7:
        return ["baseline"]
    cpuid(1, basic)
    cpuid(7, extended)
    # FMA, OSXSAVE and AVX; then AVX2; then the system saves the YMM registers.
    if not (has(basic[2], 0x18001000) and has(extended[1], 0x20) and has(saved_registers(), 0x6)):
        return ["baseline"]
    # AVX-512 F, DQ, CD, BW and VL; the system saves the ZMM and mask registers.
    if not (has(extended[1], 0xD0030000U) and has(saved_registers(), 0xE6)):
        return ["baseline", "avx2"]
    return ["baseline", "avx2", "avx512"]
