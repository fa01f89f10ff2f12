/* A workload for `bench/instrumented`: 500 transactions of SQLite on a file. It prints the sum of all balances. */
#include <stdio.h>
#include <stdlib.h>

#include "sqlite3.h"

static sqlite3 *database;

static int print(void *unused, int count, char **values, char **names) {
    return puts(values[0]) < 0;
}

static void execute(const char *statements) {
    if (sqlite3_exec(database, statements, print, NULL, NULL) != SQLITE_OK) {
        fprintf(stderr, "%s\n", sqlite3_errmsg(database));
        exit(1);
    }
}

int main(void) {
    sqlite3_open("/tmp/bank.db", &database);
    execute("CREATE TABLE accounts (id INTEGER PRIMARY KEY, balance INTEGER)");
    for (int id = 0; id < 500; id++) {
        char *transfer = sqlite3_mprintf(
            "BEGIN; INSERT INTO accounts VALUES (%d, 11); UPDATE accounts SET balance = balance - 1 WHERE id = %d; COMMIT",
            id, id / 2);
        execute(transfer);
        sqlite3_free(transfer);
    }
    execute("SELECT sum(balance) FROM accounts");
}
