//! The settings that say how to reach Kafka.

use clap::Args;

use super::persistence::Persistence;
use crate::kafka::{KafkaConfig, Property};
use crate::types::Result;

/// A Kafka cluster, and how to log in to it.
#[derive(Args)]
pub struct KafkaSettings {
    /// The Kafka brokers; `none` forgets remembered ones
    #[arg(long, value_name = "HOST:PORT,…")]
    pub kafka: Option<String>,
    /// A librdkafka property, for TLS, SASL or tuning; may be repeated
    // Plain strings, because clap would quote a value that fails to parse.
    #[arg(long, value_name = "NAME=VALUE", add = Persistence::Redacted)]
    pub kafka_property: Vec<String>,
    /// The SASL password. It is never remembered
    #[arg(long, value_name = "PASSWORD", add = Persistence::Secret)]
    pub kafka_password: Option<String>,
    /// Replicas of each topic that pgwake creates [default: the broker's]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    pub topic_replication: Option<u16>,
}

impl KafkaSettings {
    /// One variable holds several properties, a line each. A PEM text keeps its lines.
    fn properties(&self) -> impl Iterator<Item = &str> {
        self.kafka_property
            .iter()
            .flat_map(|text| match text.contains("-----BEGIN") {
                true => vec![&**text],
                false => text
                    .lines()
                    .filter(|line| !line.trim().is_empty())
                    .collect(),
            })
    }

    /// `None` if no broker is given.
    pub fn config(&self) -> Result<Option<KafkaConfig>> {
        let password = self
            .kafka_password
            .as_ref()
            .map(|password| format!("sasl.password={password}"));
        let properties = self
            .properties()
            .chain(password.as_deref())
            .map(Property::parse)
            .collect::<Result<_>>()?;
        let brokers = self.kafka.clone().filter(|brokers| brokers != "none");
        Ok(brokers.map(|brokers| KafkaConfig {
            brokers,
            properties,
            replication: self.topic_replication,
        }))
    }

    /// Every property, with `hidden` in place of a secret's value.
    pub fn shown_properties(&self, hidden: &str) -> Vec<String> {
        let show = |text: &str| match (Property::parse(text), text.split_once('=')) {
            (Ok(property), _) if !property.is_secret() => text.into(),
            (Ok(_), Some((name, _))) => format!("{name}={hidden}"),
            _ => hidden.into(),
        };
        self.properties().map(show).collect()
    }

    /// The properties that may be written to the data directory.
    pub fn public_properties(&self) -> Vec<String> {
        let is_public =
            |text: &&str| Property::parse(text).is_ok_and(|property| !property.is_secret());
        self.properties()
            .filter(is_public)
            .map(String::from)
            .collect()
    }
}
