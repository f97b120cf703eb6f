// Fill `four` with the normals of `count` times LANES consecutive blocks of one path, in their order.
template <int count = 1> DEVICE void draw_blocks(vreal* four, const Key& key, index block, index path, unsigned stream) {
    vbits counter[4 * count];
    UNROLL for (int i = 0; i < 4 * count; i += 4, block += LANES) {
        const vbits low = (lane_numbers() + unsigned(block)) & 0xFFFFFFFFu, high = vbits{} + unsigned(block >> 32);
        counter[i] = low, counter[i + 1] = low < unsigned(block) ? high + 1 : high;
        counter[i + 2] = vbits{} + unsigned(path), counter[i + 3] = vbits{} + stream;
    }
    normals_from<count>(key, counter, four);
    UNROLL for (int i = 0; i < 4 * count; i += 4) transpose<4>(four + i);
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
