//! Asks before a command gives something up.

use std::io::{IsTerminal, Write};

use crate::types::{Error, Result};

/// `unchanged` is the cause of the error, unless the answer is yes.
pub fn confirm(question: &str, unchanged: &str) -> Result<()> {
    if !std::io::stdin().is_terminal() {
        let cause = format!("{unchanged}, since there is no terminal to ask on");
        return Err(Error::cancelled(cause).remedy("pass --yes"));
    }
    write!(std::io::stderr(), "{question} [y/N] ")?;
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    match &*answer.trim().to_lowercase() {
        "y" | "yes" => Ok(()),
        _ => Err(Error::cancelled(unchanged).remedy("answer y, or pass --yes")),
    }
}
