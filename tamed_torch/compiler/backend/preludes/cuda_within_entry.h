
extern "C" __global__ void __launch_bounds__(PATH_THREADS) run(const __grid_constant__ Arguments a) {
    // CUDA allows a block 48 KiB of static shared memory.
    constexpr bool fits = ARENA_SIZE > 0 && ARENA_SIZE * sizeof(real) <= 48 * 1024;
    __shared__ real shared_arena[fits ? ARENA_SIZE : 1];
    const index task = blockIdx.x;
    run_task(a, task, Scalars{fits ? shared_arena : a.arena + task * a.arena_size}, Scalars{a.totals + task * a.totals_size});
}
