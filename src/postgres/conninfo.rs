//! Connection strings as libpq reads them: a URL or `key=value` pairs, then the `PG*` variables.
//!
//! tokio-postgres has a parser, but it refuses `sslrootcert` and `verify-full`, and
//! cannot print a string back without its password.

use std::collections::BTreeMap;
use std::{fmt, str::FromStr};

use percent_encoding::percent_decode_str;

use crate::types::{Context, Error, Result};

/// The keywords that we act on, each with the variable that stands in for it.
const KEYWORDS: [(&str, &str); 16] = [
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("dbname", "PGDATABASE"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
];

/// Keywords that are common in pasted strings, and overridden by what pgwake needs.
const IGNORED: [&str; 8] = [
    "replication",
    "client_encoding",
    "fallback_application_name",
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "keepalives_count",
    "tcp_user_timeout",
];

/// Keywords that are refused: ignoring one would reach another server, or check less than the user
/// asked for.
const UNSUPPORTED: [(&str, &str); 7] = [
    ("service", "PGSERVICE"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslpassword", ""),
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("gssencmode", "PGGSSENCMODE"),
];

/// A parsed connection string. It may hold a password, so it has no `Debug`, and `Display` leaves
/// that out.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct ConnInfo(BTreeMap<&'static str, String>);

/// The error never quotes the string: the part that did not parse may be a piece of the password.
fn malformed(what: &str) -> Error {
    let cause = format!("the source is not a valid connection string: {what}");
    Error::invalid_input(cause).remedy(
        "write postgres://user:password@host:5432/database, \
         with any of / ? @ % in the password percent-encoded",
    )
}

impl ConnInfo {
    pub fn get(&self, keyword: &str) -> Option<&str> {
        self.0.get(keyword).map(String::as_str)
    }

    /// Fills what the string left out from the environment.
    pub fn with_environment(mut self, variable: impl Fn(&str) -> Option<String>) -> Result<Self> {
        for (keyword, name) in KEYWORDS.into_iter().chain(UNSUPPORTED) {
            if let Some(value) =
                variable(name).filter(|value| !value.is_empty() && !self.0.contains_key(keyword))
            {
                self.set(keyword, value).context(|| name)?;
            }
        }
        Ok(self)
    }

    fn set(&mut self, keyword: &str, value: String) -> Result<()> {
        if value.contains('\0') {
            return Err(malformed("it holds a zero byte"));
        }
        match KEYWORDS.iter().find(|(known, _)| *known == keyword) {
            Some((known, _)) if !value.is_empty() => drop(self.0.insert(known, value)),
            Some(_) => {}
            None if IGNORED.contains(&keyword)
                || matches!((keyword, &*value), ("gssencmode", "disable" | "prefer")) => {}
            None if UNSUPPORTED.iter().any(|(known, _)| *known == keyword) => {
                return Err(Error::invalid_input(format!(
                    "pgwake does not support libpq's {keyword}"
                ))
                .remedy("leave it out, and give the host, user and database in --source"));
            }
            None if (keyword, &*value) == ("ssl", "true") => {
                self.set("sslmode", "require".into())?
            }
            None => {
                let known = KEYWORDS.map(|(keyword, _)| keyword).join(", ");
                return Err(
                    malformed("it has an unknown parameter").remedy(format!("use only {known}"))
                );
            }
        }
        Ok(())
    }

    fn set_encoded(&mut self, keyword: &str, encoded: &str) -> Result<()> {
        let decoded = percent_decode_str(encoded).decode_utf8();
        self.set(
            keyword,
            decoded
                .map_err(|_| malformed("a percent escape is not UTF-8"))?
                .into(),
        )
    }

    fn read_url(&mut self, url: &str) -> Result<()> {
        let before_path = url.split('/').next().unwrap_or_default();
        let rest = match before_path.rfind('@') {
            Some(at) => {
                let (user, password) = url[..at].split_once(':').unwrap_or((&url[..at], ""));
                self.set_encoded("user", user)?;
                self.set_encoded("password", password)?;
                &url[at + 1..]
            }
            None => url,
        };
        let (location, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, database) = location.split_once('/').unwrap_or((location, ""));
        if database.contains('@') {
            return Err(malformed("it has an @ after the host"));
        }
        let (hosts, ports): (Vec<&str>, Vec<&str>) = authority
            .split(',')
            .map(|address| {
                match address
                    .strip_prefix('[')
                    .and_then(|inner| inner.split_once(']'))
                {
                    Some((host, port)) => (host, port.trim_start_matches(':')),
                    None => address.split_once(':').unwrap_or((address, "")),
                }
            })
            .unzip();
        self.set_encoded("host", &hosts.join(","))?;
        self.set_encoded("port", &ports.join(","))?;
        self.set_encoded("dbname", database)?;
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (keyword, value) = pair
                .split_once('=')
                .ok_or_else(|| malformed("a parameter has no ="))?;
            self.set_encoded(keyword, value)?;
        }
        Ok(())
    }

    fn read_pairs(&mut self, mut rest: &str) -> Result<()> {
        while !rest.is_empty() {
            let (keyword, after) = rest
                .split_once('=')
                .ok_or_else(|| malformed("a word has no ="))?;
            let after = after.trim_start();
            let quoted = after.starts_with('\'');
            let mut chars = after[usize::from(quoted)..].chars();
            let mut value = String::new();
            loop {
                match chars.next() {
                    None if quoted => return Err(malformed("a quote is not closed")),
                    None => break,
                    Some('\\') => value.extend(chars.next()),
                    Some('\'') if quoted => break,
                    Some(c) if c.is_whitespace() && !quoted => break,
                    Some(c) => value.push(c),
                }
            }
            self.set(keyword.trim(), value)?;
            rest = chars.as_str().trim_start();
        }
        Ok(())
    }
}

impl FromStr for ConnInfo {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        let mut info = Self::default();
        match text
            .strip_prefix("postgres://")
            .or_else(|| text.strip_prefix("postgresql://"))
        {
            Some(url) => info.read_url(url)?,
            None if text.contains('=') || text.contains("://") => info.read_pairs(text)?,
            None if text.contains('@') => {
                return Err(malformed("it does not start with postgres://"));
            }
            None => info.set("dbname", text.into())?,
        }
        let mut ports = info.get("port").unwrap_or_default().split(',');
        if ports.any(|port| !port.is_empty() && port.parse::<u16>().is_err()) {
            return Err(malformed("the port is not a number"));
        }
        Ok(info)
    }
}

/// `key=value` pairs without the password: fit for logs and for the data directory.
impl fmt::Display for ConnInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pair = |(keyword, value): (&&str, &String)| {
            if value.contains(|c: char| c.is_whitespace() || c == '\'' || c == '\\') {
                format!(
                    "{keyword}='{}'",
                    value.replace('\\', "\\\\").replace('\'', "\\'")
                )
            } else {
                format!("{keyword}={value}")
            }
        };
        let pairs: Vec<String> = self
            .0
            .iter()
            .filter(|(keyword, _)| **keyword != "password")
            .map(pair)
            .collect();
        f.write_str(&pairs.join(" "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> ConnInfo {
        text.parse().unwrap()
    }

    #[test]
    fn reads_urls_and_pairs_alike() {
        for (text, printed, password) in [
            (
                "postgres://u:p%40%2F@h:5/d",
                "dbname=d host=h port=5 user=u",
                Some("p@/"),
            ),
            (
                "postgresql://u:a@b?c@[::1]:5,h2/d?sslmode=require",
                "dbname=d host=::1,h2 port=5, sslmode=require user=u",
                Some("a@b?c"),
            ),
            ("postgres:///d?host=/run/pg", "dbname=d host=/run/pg", None),
            ("postgres://%2Frun%2Fpg/d", "dbname=d host=/run/pg", None),
            (
                r"host = h password='a b\'c' dbname='my db'",
                "dbname='my db' host=h",
                Some("a b'c"),
            ),
            ("shop", "dbname=shop", None),
        ] {
            let info = parse(text);
            assert_eq!(
                (&*info.to_string(), info.get("password")),
                (printed, password),
                "{text}"
            );
            assert_eq!(parse(printed).to_string(), printed);
        }
    }

    #[test]
    fn the_environment_fills_only_gaps() {
        let info = parse("host=h")
            .with_environment(|name| {
                ["PGHOST", "PGUSER"]
                    .contains(&name)
                    .then(|| name.to_lowercase())
            })
            .unwrap();
        assert_eq!(
            (info.get("host"), info.get("user")),
            (Some("h"), Some("pguser"))
        );
    }

    #[test]
    fn what_is_not_supported_is_refused_by_name() {
        let error = parse("host=h")
            .with_environment(|name| (name == "PGSSLCRL").then(|| "a.crl".into()))
            .err()
            .unwrap();
        assert_eq!(
            error.cause,
            "PGSSLCRL: pgwake does not support libpq's sslcrl"
        );
        assert!(
            "service=a"
                .parse::<ConnInfo>()
                .err()
                .unwrap()
                .cause
                .ends_with("service")
        );
        assert_eq!(parse("host=h gssencmode=prefer").to_string(), "host=h");
    }

    #[test]
    fn a_refusal_never_shows_the_password() {
        for text in [
            "postgres://u:sec/ret@h/d",
            "postgres://u:12/secret@h/d",
            "password=a secret=b",
            "password='secret",
            "u:secret@h/d",
            "mysql://u:secret@h",
        ] {
            let error = text.parse::<ConnInfo>().err().unwrap().to_string();
            assert!(!error.contains("sec"), "{error}");
        }
    }
}
