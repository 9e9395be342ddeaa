//! A transaction that rolls back unless it is committed. `rusqlite`'s own compiles its statements
//! anew each time.

use rusqlite::{Connection, Result};

pub struct Transaction<'a>(&'a Connection);

impl<'a> Transaction<'a> {
    pub fn reading(connection: &'a Connection) -> Result<Self> {
        Self::begin(connection, "BEGIN")
    }

    pub fn writing(connection: &'a Connection) -> Result<Self> {
        Self::begin(connection, "BEGIN IMMEDIATE")
    }

    pub fn commit(self) -> Result<()> {
        self.run("COMMIT")
    }

    fn begin(connection: &'a Connection, statement: &str) -> Result<Self> {
        let transaction = Self(connection);
        transaction.run(statement)?;
        Ok(transaction)
    }

    fn run(&self, statement: &str) -> Result<()> {
        self.0.prepare_cached(statement)?.execute([]).map(drop)
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        // If this fails, the connection's next user tries it again.
        _ = roll_back(self.0);
    }
}

/// Ends the transaction that is open, if there is one.
pub fn roll_back(connection: &Connection) -> Result<()> {
    if connection.is_autocommit() {
        return Ok(());
    }
    connection.execute_batch("ROLLBACK")
}
