//! A pooled database connection, which counts its nested transactions so that it can skip a needless
//! rollback when it goes back to the pool.
//!
//! The bug: recovering from a cancelled bulk load by a rollback to a savepoint counts that savepoint
//! as gone, though the server keeps it. Once it is released too, the count is zero inside a
//! transaction, and the next borrower inherits that transaction.

use sim::time::sleep;

use crate::{below, is_mended, ms};

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Ready,
    Loading {
        rows: u32,
    },
    Cancelling,
    Failed {
        was_cancelled: bool,
    },
}

#[derive(Default)]
struct Connection {
    state: State,
    /// The transaction and its savepoints, as the client counts them.
    depth: u32,
    /// The same, as the server has them.
    server_depth: u32,
}

impl Connection {
    fn fail(&mut self, was_cancelled: bool) {
        self.state = if self.depth > 0 { State::Failed { was_cancelled } } else { State::Ready };
    }

    fn end_transaction(&mut self) {
        *self = Self::default();
    }

    fn perform(&mut self, operation: u64) {
        match (operation, self.state) {
            // Begin, savepoint and release.
            (0, State::Ready) if self.server_depth == 0 => (self.depth, self.server_depth) = (1, 1),
            (1, State::Ready) if (1..3).contains(&self.server_depth) => {
                self.depth += 1;
                self.server_depth += 1;
            }
            (2, State::Ready) if self.server_depth > 1 => {
                self.depth = self.depth.saturating_sub(1);
                self.server_depth -= 1;
            }
            // Roll back to the last savepoint.
            (3, State::Failed { was_cancelled }) if self.server_depth > 1 => {
                if was_cancelled && !is_mended() {
                    self.depth -= 1;
                }
                self.state = State::Ready;
            }
            // Start a bulk load, send a row, and finish or cancel it.
            (4, State::Ready) => self.state = State::Loading { rows: 0 },
            (5, State::Loading { rows }) => self.state = State::Loading { rows: rows + 1 },
            (6, State::Loading { .. }) | (7, State::Loading { rows: 0 }) => {
                self.state = State::Ready;
            }
            (7, State::Loading { .. }) => self.state = State::Cancelling,
            // Read what the server has sent.
            (8, State::Cancelling) => self.fail(true),
            // A statement that the server refuses.
            (9, State::Ready | State::Loading { .. }) => self.fail(false),
            // Commit and roll back.
            (10, State::Ready) | (11, _) => self.end_transaction(),
            // Go back to the pool, and on to the next borrower.
            (12, _) => {
                if self.depth > 0 || self.state != State::Ready {
                    self.end_transaction();
                }
                assert!(self.server_depth == 0, "planted: a borrower inherits a transaction");
            }
            _ => {}
        }
    }
}

#[sim::test]
async fn test() {
    let mut connection = Connection::default();
    for _ in 0..28 {
        sleep(ms(1 + below(5))).await;
        connection.perform(below(13));
    }
}
