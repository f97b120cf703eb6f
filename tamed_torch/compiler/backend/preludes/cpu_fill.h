
// Draw noise for the eager engine. Lanes run along the output (rows, paths, blocks), so any shape fills them.
ENTRY void run(Fill* fill) {
    const Fill f = own_copy(fill);
    const Key key = make_key(f.seed);
    const index total = f.rows * f.paths * f.blocks, share = 4096;
    for (index start; (start = __atomic_fetch_add(&fill->taken, share, __ATOMIC_RELAXED)) < total;) {
        index block = start % f.blocks, path = start / f.blocks % f.paths, row = start / f.blocks / f.paths;
        for (index at = start; at < start + share && at < total; at += LANES) {
            const int count = total - at < LANES ? total - at : LANES;
            vbits counter[4] = {};
            for (int lane = 0; lane < count;) {
                // Fill every lane from here on as if the run went on; the next run overwrites the excess.
                const index number = f.first_blocks[row] + block;
                const bool along_paths = f.blocks == 1;
                const index left = along_paths ? f.paths - path : f.blocks - block;
                const index before_carry = along_paths ? left : (1ll << 32) - unsigned(number);
                const int run = left < count - lane && left <= before_carry ? left
                                : before_carry < count - lane ? before_carry : count - lane;
                const vbits ahead = lane_numbers() - bits(lane), zero = {};
                const auto mine = lane_numbers() >= bits(lane);
                counter[0] = mine ? (along_paths ? zero : ahead) + unsigned(number) : counter[0];
                counter[1] = mine ? zero + unsigned(number >> 32) : counter[1];
                counter[2] = mine ? (along_paths ? ahead : zero) + unsigned(f.first_path + path) : counter[2];
                counter[3] = mine ? zero + unsigned(f.streams[row]) : counter[3];
                lane += run;
                if (along_paths) path += run;
                else if ((block += run) == f.blocks) block = 0, ++path;
                if (path == f.paths) path = 0, ++row;
            }
            vreal four[4];
            normals_from(key, counter, four);
            transpose<4>(four);
            if (count == LANES) __builtin_memcpy(f.out + 4 * at, four, sizeof(four));
            else __builtin_memcpy(f.out + 4 * at, four, 4 * count * sizeof(real));
        }
    }
}
