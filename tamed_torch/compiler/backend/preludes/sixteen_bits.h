// These round a float to the nearest bfloat16 or float16, with ties to even as in torch, and keep it as a float.
union Representation {
    vreal number;
    vbits word;
};

DEVICE vreal tt_bfloat16(vreal x) {
    Representation rounded = {x};
    rounded.word = (rounded.word + 0x7FFFu + (rounded.word >> 16 & 1u)) & 0xFFFF0000u;
    return select(x != x, x, rounded.number);
}

// Adding a power of two that is 2^13 times larger pushes out the bits that float16 lacks.
DEVICE vreal tt_float16(vreal x) {
    const vreal size = tt_abs(x), smallest_normal = splat(real(1) / 16384);
    Representation power = {select(size < smallest_normal, smallest_normal, size)};
    power.word = (power.word & 0x7F800000u) + (13u << 23);
    return tt_copysign(select(size >= splat(65520), splat(INFINITE), (size + power.number) - power.number), x);
}
