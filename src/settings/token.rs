//! The secret that the API and the console ask for.

use base64::Engine;
use sha2::{Digest, Sha256};

use crate::types::{Error, Result};

const CHARACTERS_MIN: usize = 16;

/// A bearer token. It has no `Debug`, so that it reaches no log.
#[derive(Clone)]
pub struct Token(String);

impl Token {
    /// The user's own, or a random one that lives only in this process.
    pub fn new(given: Option<&str>) -> Result<Self> {
        let Some(given) = given.map(str::trim) else {
            let mut bytes = [0; 24];
            getrandom::fill(&mut bytes)
                .map_err(|error| Error::internal(format!("cannot make a token: {error}")))?;
            return Ok(Self(base64::prelude::BASE64_URL_SAFE_NO_PAD.encode(bytes)));
        };
        if given.len() < CHARACTERS_MIN || !given.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(Error::invalid_input(
                "the API token is too short, or cannot go into a header",
            )
            .remedy(format!(
                "use {CHARACTERS_MIN} or more random ASCII characters, with no space"
            )));
        }
        Ok(Self(given.into()))
    }

    /// Compares digests, so that the time it takes says nothing of the token.
    pub fn admits(&self, authorization: &[u8]) -> bool {
        let Some((scheme, given)) = authorization.split_at_checked("Bearer ".len()) else {
            return false;
        };
        scheme.eq_ignore_ascii_case(b"Bearer ") && Sha256::digest(given) == Sha256::digest(&self.0)
    }

    /// A browser sends no fragment, so the token reaches no proxy's log.
    pub fn fragment(&self) -> String {
        const PLAIN: &percent_encoding::AsciiSet =
            &percent_encoding::NON_ALPHANUMERIC.remove(b'-').remove(b'_');
        format!(
            "#token={}",
            percent_encoding::utf8_percent_encode(&self.0, PLAIN)
        )
    }
}
