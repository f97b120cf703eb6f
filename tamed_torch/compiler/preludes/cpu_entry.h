
// Every thread calls this, and takes tasks until none is left.
extern "C" void run(Arguments* launch) {
    const index worker = __atomic_fetch_add(&launch->workers, 1, __ATOMIC_RELAXED);
    const Arguments a = *launch;
#if defined(__SSE2__)
    // Gradients decay along a contracting path, and arithmetic on subnormal numbers is very slow.
    // A walk keeps them, since going back it must decide exactly as it did going forward.
    const unsigned control = __builtin_ia32_stmxcsr();
    if (a.backward && !a.turns_done) __builtin_ia32_ldmxcsr(control | 0x8040);
#endif
    for (index task; (task = __atomic_fetch_add(&launch->tasks_taken, 1, __ATOMIC_RELAXED)) < a.tasks;)
        run_task(a, task, (Array)a.arena + worker * a.arena_size, (Array)a.totals + task * a.totals_size);
#if defined(__SSE2__)
    __builtin_ia32_ldmxcsr(control);
#endif
}
