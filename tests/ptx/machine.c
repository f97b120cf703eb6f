// Runs the threads of a launch, one block after another, and stops at the first thing that a GPU leaves undefined.
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "thread.h"

#define WARP 32
#define MOST_THREADS 1024
#define DIRT 0xFF  // As a float or a double this is NaN, and as an index it is −1.

// Each word of writable memory remembers its last write, and two reads that no barrier has ordered.
typedef struct { u32 thread : 31, is_atomic : 1, clock; } Stamp;
typedef struct { Stamp write, reads[2]; } Shadow;

typedef struct {
    const char* name;
    char* data;
    u64 start, size, space, is_writable;
    Shadow* shadow;
} Allocation;

typedef struct {
    void (*kernel)(Thread*);
    Allocation* allocations;
    u64 allocation_count, blocks, threads, registers, has_waits, is_reversed, most_instructions;
    u64 *instructions, *barriers;
    u64 line;
    char fault[256];
} Launch;

static __thread struct {
    Launch* launch;
    jmp_buf escape;
    // The clock ticks at each barrier and fence. A block publishes what came before a fence by an atomic after it.
    u32 clock, block_barrier, warp_barriers[MOST_THREADS / WARP], *published, has_acquired;
} now;

static void fail(Thread* t, int line, const char* format, ...) {
    char* text = now.launch->fault;
    const int used = sprintf(text, "thread %u of block %u ", t->tid, t->ctaid);
    va_list values;
    va_start(values, format);
    vsnprintf(text + used, sizeof now.launch->fault - used, format, values);
    va_end(values);
    now.launch->line = line;
    longjmp(now.escape, 1);
}

static void fence(Thread* t) { t->fenced = ++now.clock; }

static inline int is_ordered(Stamp earlier, const Thread* t) {
    const u32 block = earlier.thread / MOST_THREADS, tid = earlier.thread % MOST_THREADS;
    if (!earlier.clock) return 1;
    if (block != t->ctaid) return now.has_acquired && earlier.clock < now.published[block];
    if (tid == t->tid || earlier.clock < now.block_barrier) return 1;
    return tid / WARP == t->tid / WARP && earlier.clock < now.warp_barriers[tid / WARP];
}

static inline void watch(Thread* t, const Allocation* in, u64 word, int access, int line) {
    Shadow* shadow = in->shadow + word;
    const Stamp own = {t->ctaid * MOST_THREADS + t->tid, !!(access & ATOMIC), now.clock};
    const Stamp earlier[] = {shadow->write, shadow->reads[0], shadow->reads[1]};
    for (int i = 0; i < (access & WRITE ? 3 : 1); ++i)
        if (!is_ordered(earlier[i], t) && !(earlier[i].is_atomic && own.is_atomic))
            fail(t, line, "is in a race: it %s byte %llu of %s, which thread %u of block %u %s",
                 access & WRITE ? "writes" : "reads", 4 * word, in->name, earlier[i].thread % MOST_THREADS,
                 earlier[i].thread / MOST_THREADS, i ? "read" : "wrote");
    if (access & WRITE) shadow->write = own;
    else if (is_ordered(earlier[1], t)) shadow->reads[0] = own;
    // Readers from two warps are kept if there are any, since a warp's own barrier cannot order both.
    else if (earlier[2].thread / WARP == earlier[1].thread / WARP || is_ordered(earlier[2], t)) shadow->reads[1] = own;
}

static void* reach(Thread* t, u64 address, int bytes, int space, int access, int line) {
    if (space == SHARED) address = FROM_SHARED(address);
    // Rounding to the nearest allocation names the right one when an index is negative.
    const u64 number = (address + (1ull << (ALLOCATION_BIT - 1))) >> ALLOCATION_BIT;
    if (!number || number >= now.launch->allocation_count)
        fail(t, line, "is out of bounds: nothing lies at %#llx", address);
    const Allocation* in = now.launch->allocations + number;
    const u64 at = address - (number << ALLOCATION_BIT) - in->start;
    if (at >= in->size || at + bytes > in->size)
        fail(t, line, "is out of bounds: it reaches byte %lld of %s, which has %llu", at, in->name, in->size);
    if (address & (bytes - 1)) fail(t, line, "makes a misaligned access to %s", in->name);
    if (space != GENERIC && space != in->space) fail(t, line, "looks for %s in another state space", in->name);
    if (access & WRITE && !in->is_writable) fail(t, line, "writes to %s, which is constant", in->name);
    if (access & RELEASE) fence(t);
    if (access & ATOMIC && in->space == GLOBAL) {
        now.has_acquired = 1;
        if (access & WRITE && t->fenced > now.published[t->ctaid]) now.published[t->ctaid] = t->fenced;
    }
    if (in->shadow)
        for (u64 word = at / 4; 4 * word < at + bytes; ++word) watch(t, in, word, access, line);
    return in->data + at + (in->space == LOCAL ? t->tid * in->size : 0);
}

static u64 in_order(u64 i, u64 count) { return now.launch->is_reversed ? count - 1 - i : i; }

// Complete the shuffle, vote or barrier at which `t` waits, if every lane that it names has arrived or exited.
static int meet_in_warp(Thread* lanes, Thread* t) {
    const u32 mask = t->mask, state = t->state;
    u32 present = 0, ballot = 0;
    if (!(mask >> (t - lanes) & 1)) fail(t, t->resume, "is not in its own mask");
    for (int i = 0; i < WARP; ++i) {
        if (!(mask >> i & 1) || lanes[i].state == EXITED) continue;
        if (lanes[i].state != state || lanes[i].mask != mask) return 0;
        present |= 1u << i, ballot |= (u32)!!lanes[i].offer << i;
    }
    for (int i = 0; i < WARP; ++i) {
        if (!(present >> i & 1)) continue;
        const u32 source = lanes[i].source;
        lanes[i].answer = state != SHUFFLE ? ballot : present >> source & 1 ? lanes[source].offer : ~0u;
        lanes[i].mask = present, lanes[i].state = READY;
    }
    if (state == WARP_BARRIER) now.warp_barriers[t->tid / WARP] = ++now.clock;
    return 1;
}

// A warp runs as far ahead of the others as it may, and so does each lane within it.
static void run_warp(Thread* lanes) {
    for (int has_met = 1; has_met;) {
        has_met = 0;
        for (int i = 0; i < WARP; ++i)
            if (lanes[in_order(i, WARP)].state == READY) now.launch->kernel(lanes + in_order(i, WARP));
        for (Thread* t = lanes; t < lanes + WARP; ++t)
            if (t->state > BARRIER) has_met |= meet_in_warp(lanes, t);
    }
    for (Thread *t = lanes, *first = 0; t < lanes + WARP; ++t) {
        if (t->state == EXITED) continue;
        if (t->state != BARRIER) fail(t, t->resume, "waits for lanes that never come");
        first = first ? first : t;
        if (t->resume != first->resume) fail(t, t->resume, "has diverged: its warp waits at another barrier");
    }
}

static void run_block(Thread* threads, u32 count) {
    for (;;) {
        for (u32 i = 0; i < count / WARP; ++i) run_warp(threads + WARP * in_order(i, count / WARP));
        u32 waiting = 0, offers = 0;
        for (Thread* t = threads; t < threads + count; ++t)
            if (t->state == BARRIER) ++waiting, offers += !!t->offer;
        if (!waiting) return;
        now.block_barrier = ++now.clock;
        for (Thread* t = threads; t < threads + count; ++t)
            if (t->state == BARRIER) t->state = READY, t->answer = offers, t->mask = waiting, ++t->barriers;
    }
}

static u64 shadow_bytes(const Allocation* of) { return (of->size + 3) / 4 * sizeof(Shadow); }

static void run_grid(Launch* launch, Thread* threads, Register* registers) {
    const u32 count = launch->threads;
    for (u64 turn = 0; turn < launch->blocks; ++turn) {
        const u32 block = in_order(turn, launch->blocks);
        for (Allocation* each = launch->allocations; each < launch->allocations + launch->allocation_count; ++each) {
            if (each->space == LOCAL) memset(each->data, DIRT, each->size * count);
            if (each->space == SHARED) memset(each->data, DIRT, each->size), memset(each->shadow, 0, shadow_bytes(each));
        }
        for (u32 i = 0; i < count; ++i)
            threads[i] = (Thread){
                .registers = registers + launch->has_waits * i * launch->registers,
                .most_instructions = launch->most_instructions,
                .tid = i, .ntid = count, .ctaid = block, .nctaid = launch->blocks,
                .reach = reach, .fence = fence, .fail = fail,
            };
        now.has_acquired = 0;
        run_block(threads, count);
        for (u32 i = 0; i < count; ++i) {
            launch->instructions[block * count + i] = threads[i].instructions;
            launch->barriers[block * count + i] = threads[i].barriers;
        }
    }
}

void run(Launch* launch) {
    Allocation *first = launch->allocations, *end = first + launch->allocation_count;
    // Threads that never wait run one after another, and can use the same registers.
    const u64 register_bytes = (launch->has_waits ? launch->threads : 1) * launch->registers * sizeof(Register);
    Register* registers = memset(malloc(register_bytes), DIRT, register_bytes);
    Thread* threads = malloc(launch->threads * sizeof(Thread));
    memset(&now, 0, sizeof now);
    now.launch = launch, now.clock = 1, now.published = calloc(launch->blocks, sizeof(u32));
    for (Allocation* each = first; each < end; ++each)
        each->shadow = each->is_writable && each->space != LOCAL ? calloc(shadow_bytes(each) + 1, 1) : 0;
    if (!setjmp(now.escape)) run_grid(launch, threads, registers);
    for (Allocation* each = first; each < end; ++each) free(each->shadow);
    free(registers), free(threads), free(now.published);
}
