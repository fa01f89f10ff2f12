/* Two threads that count under libc's spin lock. It exits with 0 if no update is lost. */
#include <pthread.h>

static pthread_spinlock_t lock;
static volatile int counter;

static void *count(void *unused) {
    for (int i = 0; i < 20; i++) {
        pthread_spin_lock(&lock);
        counter++;
        pthread_spin_unlock(&lock);
    }
    return unused;
}

int main(void) {
    pthread_t threads[2];
    pthread_spin_init(&lock, PTHREAD_PROCESS_PRIVATE);
    for (int i = 0; i < 2; i++) pthread_create(&threads[i], NULL, count, NULL);
    for (int i = 0; i < 2; i++) pthread_join(threads[i], NULL);
    return counter != 40;
}
