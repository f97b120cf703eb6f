
// Every thread calls this, and takes tasks until none is left.
ENTRY void run(Arguments* launch) {
    const index worker = __atomic_fetch_add(&launch->workers, 1, __ATOMIC_RELAXED);
    const Arguments a = own_copy(launch);
    for (index task; (task = __atomic_fetch_add(&launch->taken, 1, __ATOMIC_RELAXED)) < a.tasks;)
        run_task(a, task, (Array)a.arena + worker * a.arena_size, (Array)a.totals + task * a.totals_size);
}
