/* twinclock's hooks: the functions that instrumented code calls. Link this file into a program that clang builds:
 *
 *   clang -O2 -g -fno-omit-frame-pointer -fno-sanitize-link-runtime \
 *     -fsanitize-coverage=trace-pc-guard,trace-loads,trace-stores server.c hooks.c
 *
 * On a simulated host, the program then reports the edges that it reaches, and its threads can be preempted.
 * Anywhere else it runs as usual. Each instrumented shared library needs a copy too. It is for Linux on x86-64.
 *
 * `twinclock test` compiles this file with TWINCLOCK_RUST, and adds it to every crate. Code then runs either in an
 * executable of a simulated host, which reaches the simulator by a system call, or in the simulator's own OS
 * process, where the simulator fills in `struct thread`.
 *
 * A thread counts its *fuel* down by one at each point at which it could be preempted, and stops when that
 * reaches zero. Fuel that nobody has filled starts at zero, and so never runs out. */

#include <stddef.h>
#include <stdint.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((no_sanitize("coverage"))), apply_to = function)
#endif
#pragma GCC visibility push(hidden)
#ifdef __cplusplus
extern "C" {
#endif

#define INLINE static inline __attribute__((always_inline))
#define SELDOM(condition) __builtin_expect(!!(condition), 0)

/* What a thread is about to do at a point. */
enum step { BRANCH, LOAD, STORE, ATOMIC_LOAD, ATOMIC_STORE, ATOMIC_UPDATE, COMPARE_EXCHANGE };

/* The first argument of the system call. Its number is `tuxcall`, which Linux answers with ENOSYS. */
#define JOIN 0x7477696e0101
#define EDGE 0x7477696e0102
#define POINT 0x7477696e0103

/* A private page of a simulated executable, which all copies of this file in it share. */
struct page {
    int64_t fuel;
    int64_t wants_edges;
};

static struct page *page;
static uint32_t *first_guard;
static size_t edges;

static long ask_simulator(long request, long first, long second) {
    long reply;
    __asm__ volatile("mov $184, %%eax\n\tsyscall"
                     : "=&a"(reply)
                     : "D"(request), "S"(first), "d"(second)
                     : "rcx", "r11", "memory");
    return reply;
}

/* An edge is reported as its count reaches 1, 2, 3, 4, 8, 16, 32 and 128. Returns which of these `count` is, or 0. */
#define LAST_COUNT 128
INLINE int bucket_of(uint32_t count) {
    if (count <= 4) return (int)count;
    return count == 8 ? 5 : count == 16 ? 6 : count == 32 ? 7 : count == LAST_COUNT ? 8 : 0;
}

#ifdef TWINCLOCK_RUST
#define IS_RUST 1

/* The simulator declares these two as well. If either changes, so must the version in the function's name. */
struct coverage {
    uint8_t *counts;
    uint32_t *features;
    size_t length, capacity;
};

struct thread {
    int64_t fuel;
    void (*stop)(unsigned step, void *frame);
    struct coverage *coverage;
    size_t edges;
};

static __thread struct thread thread __attribute__((tls_model("initial-exec")));

struct thread *twinclock_thread_v1(void) {
    thread.edges = edges;
    return &thread;
}

INLINE void count_in_simulator(uint32_t *guard) {
    struct coverage *coverage = thread.coverage;
    if (!coverage) return;
    size_t edge = (size_t)(guard - first_guard);
    if (edge >= edges || coverage->counts[edge] == LAST_COUNT) return;
    int bucket = bucket_of(++coverage->counts[edge]);
    if (bucket && coverage->length < coverage->capacity)
        coverage->features[coverage->length++] = (uint32_t)(edge << 3 | (size_t)(bucket - 1));
}

INLINE void pass_in_simulator(enum step step) {
    if (SELDOM(--thread.fuel == 0)) thread.stop(step, __builtin_frame_address(0));
}
#else
#define IS_RUST 0
#define count_in_simulator(guard) (void)0
#define pass_in_simulator(step) (void)0
#endif

/* The frame that the simulator is given must still be there while the thread is stopped: no tail call may end it. */
INLINE void pass_point(enum step step) {
    if (!page)
        pass_in_simulator(step);
    else if (SELDOM(--page->fuel == 0))
        ask_simulator(POINT, step, (long)__builtin_frame_address(0));
    __asm__ volatile("" ::: "memory");
}

void __sanitizer_cov_trace_pc_guard_init(uint32_t *start, uint32_t *end) {
    if (first_guard) return;
    first_guard = start;
    edges = (size_t)(end - start);
    long reply = ask_simulator(JOIN, IS_RUST, 0);
    if (reply > 0) page = (struct page *)reply;
}

/* An executable has its memory to itself, so an edge's count is kept in its guard. The number of edges tells one
 * executable or library from another. */
void __sanitizer_cov_trace_pc_guard(uint32_t *guard) {
    if (!page) {
        count_in_simulator(guard);
        return;
    }
    if (page->wants_edges && *guard < LAST_COUNT) {
        int bucket = bucket_of(++*guard);
        if (bucket) ask_simulator(EDGE, (guard - first_guard) << 3 | (bucket - 1), (long)edges);
    }
    /* clang reports no read-modify-write, so a spin lock would otherwise pass no point. */
    if (!IS_RUST) pass_point(BRANCH);
}

#define ACCESSES(bytes)                                                                   \
    void __sanitizer_cov_load##bytes(void *address) { (void)address, pass_point(LOAD); } \
    void __sanitizer_cov_store##bytes(void *address) { (void)address, pass_point(STORE); }

ACCESSES(1)
ACCESSES(2)
ACCESSES(4)
ACCESSES(8)
ACCESSES(16)

#ifndef TWINCLOCK_RUST
__attribute__((visibility("default"))) int pthread_spin_trylock(volatile int *lock);

/* libc's own loop passes no point, so it would wait for ever for a holder that has been preempted. */
__attribute__((weak)) int pthread_spin_lock(volatile int *lock) {
    while (pthread_spin_trylock(lock)) pass_point(COMPARE_EXCHANGE);
    return 0;
}
#endif

#ifdef TWINCLOCK_RUST
/* LLVM's pass for ThreadSanitizer replaces each atomic operation with one of these. Real threads call them too, so
 * they must stay atomic. Each uses an ordering at least as strong as the one that was asked for. */
#define SEQ_CST __ATOMIC_SEQ_CST
#define ORDER __attribute__((unused)) int

#define UPDATE(bits, name, builtin)                                                                    \
    uint##bits##_t __tsan_atomic##bits##_##name(uint##bits##_t *at, uint##bits##_t value, ORDER order) { \
        pass_point(ATOMIC_UPDATE);                                                                     \
        return builtin(at, value, SEQ_CST);                                                            \
    }

#define ATOMICS(bits)                                                                              \
    uint##bits##_t __tsan_atomic##bits##_load(uint##bits##_t *at, ORDER order) {                   \
        pass_point(ATOMIC_LOAD);                                                                   \
        return __atomic_load_n(at, SEQ_CST);                                                       \
    }                                                                                              \
    void __tsan_atomic##bits##_store(uint##bits##_t *at, uint##bits##_t value, int order) {        \
        pass_point(ATOMIC_STORE);                                                                  \
        if (order == SEQ_CST)                                                                      \
            __atomic_store_n(at, value, SEQ_CST);                                                  \
        else                                                                                       \
            __atomic_store_n(at, value, __ATOMIC_RELEASE);                                         \
    }                                                                                              \
    uint##bits##_t __tsan_atomic##bits##_compare_exchange_val(                                     \
        uint##bits##_t *at, uint##bits##_t old, uint##bits##_t value, ORDER order, ORDER failure) { \
        pass_point(COMPARE_EXCHANGE);                                                              \
        return __sync_val_compare_and_swap(at, old, value);                                        \
    }                                                                                              \
    UPDATE(bits, exchange, __atomic_exchange_n)                                                    \
    UPDATE(bits, fetch_add, __atomic_fetch_add)                                                    \
    UPDATE(bits, fetch_sub, __atomic_fetch_sub)                                                    \
    UPDATE(bits, fetch_and, __atomic_fetch_and)                                                    \
    UPDATE(bits, fetch_or, __atomic_fetch_or)                                                      \
    UPDATE(bits, fetch_xor, __atomic_fetch_xor)                                                    \
    UPDATE(bits, fetch_nand, __atomic_fetch_nand)

ATOMICS(8)
ATOMICS(16)
ATOMICS(32)
ATOMICS(64)

/* Stable Rust has one operation of this size, for crates such as portable-atomic. */
__attribute__((target("cx16"))) __int128 __tsan_atomic128_compare_exchange_val(
    __int128 *at, __int128 old, __int128 value, ORDER order, ORDER failure) {
    pass_point(COMPARE_EXCHANGE);
    return __sync_val_compare_and_swap(at, old, value);
}

void __tsan_atomic_thread_fence(int order) {
    if (order == SEQ_CST) __atomic_thread_fence(SEQ_CST);
}

void __tsan_atomic_signal_fence(ORDER order) {}
#endif

#ifdef __cplusplus
}
#endif
#pragma GCC visibility pop
#ifdef __clang__
#pragma clang attribute pop
#endif
