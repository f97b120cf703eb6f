// One launch. Every field is eight bytes, in the order in which kernel.py packs them.
struct Arguments {
    index begin, end, tasks;
    index first_step, steps, backward;
    wide seed;
    index first_path;
    const int* slots;
    const real* constants;
    const int* tables;
    real* arena;
    index arena_size;
    real* totals;
    index totals_size;
    const double* looks;
    int* turns_done;
    index allowance, depth, budget, trail;
    Port ports[PORTS];
    index tasks_taken, workers;
};

DEVICE const real* shared(const Port& port, index row) { return port.data + row * port.row; }

