// The parts of PTX's arithmetic that C has no operator for.
#include <fenv.h>

static inline f32 flushed(f32 x) { return __builtin_fabsf(x) < 0x1p-126f ? __builtin_copysignf(0, x) : x; }
static inline f32 saturated(f32 x) { return x > 1 ? 1 : x > 0 ? x : 0; }

// The approximations in double precision use and give only the upper word, and flush subnormal numbers.
static inline f64 upper_word(f64 x) {
    Register r = {.f64 = x};
    r.u64 &= __builtin_fabs(x) < 0x1p-1022 ? 1ull << 63 : ~0ull << 32;
    return x != x ? x : r.f64;
}

static inline s128 clamped(f64 x, s128 least, s128 most, s128 if_nan) {
    return x != x ? if_nan : x <= (f64)least ? least : x >= (f64)most ? most : least ? (s128)(s64)x : (s128)(u64)x;
}

static inline u64 low_bits(u32 count) { return count > 63 ? ~0ull : (1ull << count) - 1; }

static inline u64 inserted(u64 field, u64 into, u8 at, u8 length) {
    return at > 63 ? into : (into & ~(low_bits(length) << at)) | (field & low_bits(length)) << at;
}

// A signed source arrives with its sign extended, so bits past its end repeat the sign.
static inline u64 extracted(s128 from, u8 at, u8 length, int is_signed) {
    const u64 field = (from >> (at > 64 ? 64 : at)) & low_bits(length);
    return is_signed && length && length < 64 && field >> (length - 1) ? field | ~low_bits(length) : field;
}

static inline u32 permuted(u32 low, u32 high, u32 choices) {
    u32 result = 0;
    for (int i = 0; i < 4; ++i, choices >>= 4) {
        const u8 byte = ((u64)high << 32 | low) >> 8 * (choices & 7);
        result |= (u32)(choices & 8 ? (byte & 128 ? 255 : 0) : byte) << 8 * i;
    }
    return result;
}

// Return the lane that a shuffle reads, or −1 if that lies outside the segment.
enum { UP, DOWN, BFLY, IDX };
static inline int source_lane(int mode, int lane, int b, int c) {
    const int segment = c >> 8 & 31, first = lane & segment, last = first | (c & 31 & ~segment);
    b &= 31;
    const int from = mode == UP ? lane - b : mode == DOWN ? lane + b : mode == BFLY ? lane ^ b : first | (b & ~segment);
    return (mode == UP ? from >= last : from <= last) ? from : -1;
}
