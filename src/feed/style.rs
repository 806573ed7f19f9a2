//! Everything that decides what the feed's records look like.

use super::topic::check_prefix;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// Debezium's envelope, with values as `to_jsonb` gives them
    Json,
}

#[derive(Clone, Debug, clap::Args)]
pub struct Style {
    /// Topics are named <prefix>.<schema>.<table>
    #[arg(long, default_value = "pgwake", value_parser = check_prefix, value_name = "PREFIX")]
    pub topic_prefix: String,
    /// What the records look like
    #[arg(long, default_value = "json")]
    pub format: Format,
}
