/* Two threads that count to 6 in the way that the argument names. It prints the count. */
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

static volatile int counter;
static atomic_int lock;

static void *unlocked(void *unused) {
    for (int i = 0; i < 3; i++) counter++; /* The lost update. */
    return unused;
}

/* The holder sleeps, so the other thread's loop must let time pass. That loop has no load and no store. */
static void *spin_lock(void *unused) {
    for (int i = 0; i < 3; i++) {
        while (atomic_exchange(&lock, 1)) {}
        int value = counter;
        usleep(2000);
        counter = value + 1;
        atomic_store(&lock, 0);
    }
    return unused;
}

int main(int count, char **arguments) {
    /* The work is done in a child, which must inherit the instrumentation. */
    if (count != 2 || fork()) return wait(NULL) < 0;
    pthread_t threads[2];
    for (int i = 0; i < 2; i++) pthread_create(&threads[i], NULL, strcmp(arguments[1], "unlocked") ? spin_lock : unlocked, NULL);
    for (int i = 0; i < 2; i++) pthread_join(threads[i], NULL);
    printf("%d\n", counter);
}
