
// Draw noise for the eager engine. Each thread draws four normals, in the output's order (rows, paths, blocks).
extern "C" __global__ void __launch_bounds__(128) run(const __grid_constant__ Fill f) {
    const index at = index(blockIdx.x) * blockDim.x + threadIdx.x, row = at / f.blocks / f.paths;
    if (row >= f.rows) return;
    vreal four[4];
    const index block = f.first_blocks[row] + at % f.blocks, path = f.first_path + at / f.blocks % f.paths;
    draw_block(four, make_key(f.seed), block, path, unsigned(f.streams[row]));
    UNROLL for (int i = 0; i < 4; ++i) f.out[4 * at + i] = four[i];
}
