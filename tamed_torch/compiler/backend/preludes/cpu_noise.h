// Fill `four` with the normals of LANES consecutive blocks of one path, in their order.
DEVICE void draw_blocks(vreal* four, const Key& key, index block, index path, unsigned stream) {
    const vbits low = (lane_numbers() + unsigned(block)) & 0xFFFFFFFFu, high = vbits{} + unsigned(block >> 32);
    vbits counter[4] = {low, low < unsigned(block) ? high + 1 : high, vbits{} + unsigned(path), vbits{} + stream};
    normals_from(key, counter, four);
    transpose<4>(four);
}

struct NoiseBuffer {
    index first = -1;
    vreal normals[4];
};

OUT_OF_LINE __attribute__((unused)) void refill(NoiseBuffer& buffer, const Key& key, index first, index path, unsigned stream) {
    buffer.first = first;
    draw_blocks(buffer.normals, key, first / 4, path, stream);
}

// A lone path would wait for each block. So it draws a vector of them, and uses them up over the next steps.
template <int size, class To>
DEVICE void draw_ahead(To to, NoiseBuffer& buffer, const Key& key, index step, index path, unsigned stream) {
    constexpr int stride = size <= 2 ? size : (size + 3) / 4 * 4;
    each_block<size>([&](int block) {
        const index number = step * stride + 4 * block, first = number & -(4 * LANES);
        if (RARELY(first != buffer.first)) refill(buffer, key, first, path, stream);
        UNROLL for (int i = 0; i < 4; ++i)
            if (4 * block + i < size) to[4 * block + i] = splat(((const real*)buffer.normals)[number - first + i]);
    });
}
