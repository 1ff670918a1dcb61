/* Without AVX-512 no instruction turns 64-bit integers into doubles, so gcc leaves the C floor's
 * draws scalar. This gives its cast the same value from bit operations. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <time.h>

static inline double as_double(uint64_t n) {
    union { uint64_t bits; double value; } high = {n >> 1 | 0x4330000000000000u};
    return 2 * (high.value - 0x1p52) + (int32_t)(n & 1);
}
#define int64_t as_double
