
extern "C" __global__ void __launch_bounds__(128) run(const __grid_constant__ Arguments a) {
    const index task = index(blockIdx.x) * blockDim.x + threadIdx.x;
    if (task < a.tasks) run_task(a, task, Array{a.arena + task, a.tasks}, Array{a.totals + task, a.tasks});
}
