//! `swapgate hash-password`

use std::io::{BufRead, IsTerminal, Read, stdin};

use super::{Failure, Outcome, print};
use crate::identity::hash_password;

const MAX_SIZE: usize = 1024;

/// The password is never an argument, where other users and the shell's history could see it.
pub fn run() -> Outcome {
    let password = if stdin().is_terminal() {
        ask_twice()?
    } else {
        first_line()?
    };
    if password.is_empty() || password.len() > MAX_SIZE {
        return Err(Failure::usage(format!(
            "a password has 1 to {MAX_SIZE} bytes"
        )));
    }
    print(hash_password(&password).map_err(Failure::new)?)
}

fn ask_twice() -> Result<String, Failure> {
    let terminal = console::Term::stderr();
    let ask = |prompt| {
        terminal
            .write_str(prompt)
            .and_then(|()| terminal.read_secure_line())
    };
    let password = ask("Password: ")?;
    if ask("Once more: ")? != password {
        return Err(Failure::usage("the two passwords differ"));
    }
    Ok(password)
}

fn first_line() -> Result<String, Failure> {
    let mut line = String::new();
    stdin()
        .lock()
        .take(2 * MAX_SIZE as u64)
        .read_line(&mut line)?;
    let line = line.strip_prefix('\u{feff}').unwrap_or(&line);
    Ok(line.trim_end_matches(['\r', '\n']).to_owned())
}
