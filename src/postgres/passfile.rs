//! The password file, `~/.pgpass`.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use tracing::warn;

/// The password for `[host, port, database, user]`. A file that others can read is ignored, as
/// libpq does.
pub fn look_up(path: &Path, wanted: [&str; 4]) -> Option<String> {
    if path.metadata().ok()?.permissions().mode() & 0o077 != 0 {
        warn!(
            "ignoring {}: others can read it; run chmod 600 on it",
            path.display()
        );
        return None;
    }
    find(&std::fs::read_to_string(path).ok()?, wanted)
}

fn find(file: &str, wanted: [&str; 4]) -> Option<String> {
    let mut entries = file
        .lines()
        .filter(|line| !line.starts_with('#'))
        .map(fields);
    let matches = |entry: &Vec<String>| {
        entry
            .iter()
            .zip(wanted)
            .all(|(field, want)| field == "*" || field == want)
    };
    entries
        .find(|entry| entry.len() >= 5 && matches(entry))
        .map(|mut entry| entry.swap_remove(4))
}

fn fields(line: &str) -> Vec<String> {
    let mut fields = Vec::new();
    let mut field = String::new();
    let mut chars = line.chars();
    while let Some(c) = chars.next() {
        match c {
            '\\' => field.extend(chars.next()),
            ':' => fields.push(std::mem::take(&mut field)),
            c => field.push(c),
        }
    }
    fields.push(field);
    fields
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_first_matching_line_wins() {
        let file = "# h:1:d:u:no\nh:1:d:other:no\r\nh:*:d:u:a\\:b\\\\\r\n*:*:*:*:last\n";
        assert_eq!(
            super::find(file, ["h", "1", "d", "u"]).as_deref(),
            Some("a:b\\")
        );
        assert_eq!(
            super::find(file, ["x", "1", "d", "u"]).as_deref(),
            Some("last")
        );
    }
}
