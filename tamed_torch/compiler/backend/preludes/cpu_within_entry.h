
// Every thread calls this. In a team the first takes all the tasks, and the others help it.
ENTRY void run(Arguments* launch) {
    const index worker = __atomic_fetch_add(&launch->workers, 1, __ATOMIC_RELAXED);
    const Arguments a = own_copy(launch);
    if (a.team && worker) return help((Team*)a.team, worker);
    for (index task; (task = __atomic_fetch_add(&launch->taken, 1, __ATOMIC_RELAXED)) < a.tasks;)
        run_task(a, task, Scalars{a.arena + worker * a.arena_size}, Scalars{a.totals + task * a.totals_size});
    if (a.team) __atomic_store_n(&((Team*)a.team)->job, -1, __ATOMIC_RELEASE);
}
