//! `Style`: the settings that decide what the feed's records look like.

use super::encode::{DecimalMode, Format};
use super::topic::{DEFAULT_PREFIX, Route, TopicNames, check_prefix};
use crate::types::parse_list;

// No doc comment: clap would show it as the description of a command.
/// The settings that decide the records' topics and bytes.
#[derive(Clone, Debug, clap::Args)]
pub struct Style {
    /// Topics are named <prefix>.<schema>.<table>
    #[arg(long, default_value = DEFAULT_PREFIX, value_parser = check_prefix, value_name = "PREFIX")]
    pub topic_prefix: String,
    /// Send a table to <prefix>.<NAME> instead; may be repeated
    #[arg(long, value_name = "SCHEMA.TABLE=NAME", value_parser = parse_list::<Route>)]
    pub topic_name: Vec<RouteList>,
    /// What the records look like
    #[arg(long, default_value = "json")]
    pub format: Format,
    /// How the Debezium formats encode numeric and money
    #[arg(long, default_value = "precise", value_name = "MODE")]
    pub decimal_mode: DecimalMode,
    /// Send TRUNCATE as an event [default: in the json format only, since Debezium does not]
    #[arg(long)]
    pub truncate_events: Option<bool>,
    /// Send each transaction's BEGIN and END to <prefix>.transaction, and number its events
    #[arg(long, default_value = "false", action = clap::ArgAction::Set)]
    pub transaction_topic: bool,
    /// Add the __debezium.context headers [default: in the Debezium formats]
    #[arg(long)]
    pub context_headers: Option<bool>,
}

/// An alias, so that clap takes it for one value.
type RouteList = Vec<Route>;

impl Style {
    pub fn topic_names(&self) -> TopicNames {
        TopicNames {
            prefix: self.topic_prefix.clone(),
            routes: self.topic_name.clone(),
        }
    }

    pub fn sends_truncates(&self) -> bool {
        self.truncate_events
            .unwrap_or(!self.format.follows_debezium())
    }

    /// Debezium follows a delete with a tombstone even where there is no key.
    pub fn sends_keyless_tombstones(&self) -> bool {
        self.format.follows_debezium()
    }

    pub fn sends_context(&self) -> bool {
        self.context_headers
            .unwrap_or(self.format.follows_debezium())
    }
}
