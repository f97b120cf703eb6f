
extern "C" __global__ void __launch_bounds__(128) run(const __grid_constant__ Arguments a) {
    const index task = index(blockIdx.x) * blockDim.x + threadIdx.x;
    if (task < a.tasks) run_task(a, task, array_of(a.arena, a.arena_size, task), array_of(a.totals, a.totals_size, task));
}
