//! How to reach Kafka.

use std::time::Duration;

use rdkafka::ClientConfig;
use rdkafka::config::FromClientConfigAndContext;
use rdkafka::error::KafkaError;
use rdkafka::producer::{BaseProducer, Producer};

use super::partitioner::MURMUR2;
use super::watcher::Watcher;
use crate::types::{Error, Result};

pub(super) const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

/// The guarantees rest on these, so users cannot change them.
const RESERVED: [&str; 7] = [
    "transaction.timeout.ms",
    "transactional.id",
    "enable.idempotence",
    "isolation.level",
    "enable.partition.eof",
    "auto.offset.reset",
    "delivery.report.only.error",
];

const UNREACHABLE_REMEDY: &str = "check --kafka, that the broker is running and its advertised \
    listeners can be reached, and any TLS or SASL settings in --kafka-property";

/// A librdkafka property.
#[derive(Clone)]
pub struct Property {
    name: String,
    value: String,
}

impl Property {
    /// Parses `name=value`. Its errors never quote the value, which may be a secret.
    pub fn parse(text: &str) -> Result<Self> {
        let (name, value) = text.split_once('=').ok_or_else(|| {
            Error::invalid_input("a Kafka property has no value")
                .remedy("write --kafka-property name=value")
        })?;
        let name = name.trim();
        if RESERVED.contains(&name) {
            return Err(Error::invalid_input(format!(
                "pgwake sets the Kafka property {name} itself"
            ))
            .remedy("leave it out; --delivery chooses the guarantee"));
        }
        Ok(Self {
            name: name.into(),
            value: value.into(),
        })
    }

    pub fn is_secret(&self) -> bool {
        let words = [
            "password",
            "passphrase",
            "secret",
            "key.pem",
            "oauthbearer.config",
            "jaas",
        ];
        words.iter().any(|word| self.name.contains(word)) || self.value.contains("PRIVATE KEY")
    }
}

/// One Kafka cluster, with the settings of all our clients for it.
#[derive(Clone)]
pub struct KafkaConfig {
    pub brokers: String,
    pub properties: Vec<Property>,
    /// For topics that pgwake creates; `None` is the broker's default.
    pub replication: Option<u16>,
}

impl KafkaConfig {
    /// The producers' `partitioner`, which is the user's if there is one.
    pub fn partitioner(&self) -> &str {
        let given = self
            .properties
            .iter()
            .rfind(|property| property.name == "partitioner");
        given.map_or(MURMUR2, |property| &property.value)
    }

    /// The properties that are no secret, each as `name=value`.
    pub fn public_properties(&self) -> Vec<String> {
        let public = self.properties.iter().filter(|each| !each.is_secret());
        (public.map(|Property { name, value }| format!("{name}={value}"))).collect()
    }

    /// A new client of any kind. The user's properties override `defaults`.
    pub(super) fn client<T: FromClientConfigAndContext<Watcher>>(
        &self,
        defaults: &[(&str, &str)],
    ) -> Result<T> {
        let mut config = ClientConfig::new();
        config
            .set("bootstrap.servers", &self.brokers)
            .set("client.id", "pgwake");
        config
            .set("reconnect.backoff.max.ms", "1000")
            .set("retry.backoff.ms", "10");
        let given = self
            .properties
            .iter()
            .map(|property| (&*property.name, &*property.value));
        for (name, value) in defaults.iter().copied().chain(given) {
            config.set(name, value);
        }
        config
            .create_with_context(Watcher::default())
            .map_err(|error| {
                let cause = match error {
                    // Its own text would add the value, which may be a password.
                    KafkaError::ClientConfig(_, description, ..) => description,
                    other => other.to_string(),
                };
                Error::invalid_input(format!("cannot set up the Kafka client: {cause}"))
                    .remedy("check --kafka-property against librdkafka's CONFIGURATION.md")
            })
    }

    /// Fails unless a broker answers.
    pub fn check(&self) -> Result<()> {
        let producer: BaseProducer<Watcher> = self.client(&[])?;
        producer.context().keep_quiet();
        let error = match producer
            .client()
            .fetch_metadata(None, REQUEST_TIMEOUT)
            .map(|metadata| metadata.brokers().len())
        {
            Ok(brokers)
                if self
                    .replication
                    .is_some_and(|wanted| usize::from(wanted) > brokers) =>
            {
                return Err(Error::precondition(format!(
                    "the cluster at {} has too few brokers for the topics' replicas",
                    self.brokers
                ))
                .remedy(format!("lower --topic-replication to {brokers}")));
            }
            Ok(_) => return Ok(()),
            Err(error) => error,
        };
        producer.poll(Duration::from_millis(20));
        let cause = producer
            .context()
            .last_error()
            .unwrap_or_else(|| error.to_string());
        let cause = format!("cannot reach a Kafka broker at {}: {cause}", self.brokers);
        Err(Error::unavailable(cause).remedy(UNREACHABLE_REMEDY))
    }
}
