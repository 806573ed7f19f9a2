//! Which pipeline a topic prefix belongs to.
//!
//! Each pipeline appends a lease to a compacted topic, under its own key. The first lease that is
//! not released wins, so two newcomers agree on one of them without a transaction, which would
//! fence the owner.

use tracing::warn;

use super::producer::BATCH_BYTES;
use crate::feed::format::v1;
use crate::kafka::{Admin, Creation, Inspector, Isolation, KafkaConfig, Producer, StateTopic};
use crate::runtime::{Shutdown, failpoint};
use crate::types::format::convert_all;
use crate::types::{Error, Result};

/// The start of the key of a pipeline's checkpoint in the state topic. Its id follows.
pub(super) const CHECKPOINT_KEY: &str = "checkpoint ";

/// A pipeline, as it is known in Kafka.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Owner {
    pub pipeline_id: String,
    /// The system identifier of the Postgres cluster.
    pub system: String,
    pub database: String,
    pub slot: String,
    /// The number of its journal. A directory with a higher one has taken this one's place.
    pub journal: u32,
    /// What it follows and masks. Only the directory of a capture that is not dropped has them, and
    /// so only that one renews the lease.
    pub terms: Option<serde_json::Value>,
}

impl Owner {
    /// Whether both are one pipeline, whose source or slot may have changed since.
    fn is(&self, other: &Self) -> bool {
        self.pipeline_id == other.pipeline_id
    }

    /// Whether both read the same slot. A slot has one reader at a time, so a new directory on it
    /// may take over.
    fn has_slot_of(&self, other: &Self) -> bool {
        (&self.system, &self.database, &self.slot) == (&other.system, &other.database, &other.slot)
    }
}

impl std::fmt::Display for Owner {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self {
            system,
            database,
            slot,
            ..
        } = self;
        write!(
            f,
            "the pipeline of slot {slot} in database {database} (Postgres cluster {system})"
        )
    }
}

/// A pipeline's claim to a prefix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::feed) struct Lease {
    pub holder: Owner,
    /// The pipeline was dropped or replaced, or it lost a race for the prefix.
    pub is_released: bool,
}

impl Lease {
    fn held(holder: &Owner) -> Self {
        Self {
            holder: holder.clone(),
            is_released: false,
        }
    }

    fn released(holder: &Owner) -> Self {
        Self {
            holder: Owner {
                terms: None,
                ..holder.clone()
            },
            is_released: true,
        }
    }
}

/// Whether a pipeline has fed a prefix before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    /// It has not. It is also refused where an older pgwake, which takes no lease, has left a
    /// checkpoint.
    New,
    Returning,
}

/// A topic prefix in one cluster. Its calls block.
#[derive(Clone)]
pub struct Prefix {
    pub cluster: KafkaConfig,
    pub name: String,
}

/// The pipelines whose leases are not released, in order. The first is the owner.
fn holders(leases: &[Lease]) -> impl Iterator<Item = &Owner> {
    leases
        .iter()
        .filter(|lease| !lease.is_released)
        .map(|lease| &lease.holder)
}

impl Prefix {
    pub(super) fn state_topic(&self) -> StateTopic {
        StateTopic::new(format!("_{}-pgwake-state", self.name))
    }

    pub(super) fn owner_topic(&self) -> StateTopic {
        StateTopic::new(format!("_{}-pgwake-owner", self.name))
    }

    pub(super) fn transactional_id(&self) -> String {
        format!("{}-pgwake-feed", self.name)
    }

    /// Makes `us` the owner, or refuses. It fences nobody. Says whether the cluster keeps leases at
    /// all.
    pub fn acquire(&self, us: &Owner, arrival: Arrival, shutdown: &Shutdown) -> Result<bool> {
        let found = self.leases()?;
        if arrival == Arrival::New && found.as_ref().is_none_or(Vec::is_empty) {
            self.check_no_checkpoint_but(Some(us))?;
        }
        let leases = match found {
            Some(leases) => Some(leases),
            None => self.create_owner_topic()?,
        };
        let Some(mut leases) = leases else {
            warn!(
                "nothing keeps a second pipeline off prefix {}: \
                 let pgwake create, read and write topic {}",
                self.name,
                self.owner_topic().name()
            );
            return Ok(false);
        };
        self.check_first_is(us, &leases)?;
        let must_write = match leases.iter().find(|lease| lease.holder.is(us)) {
            None => true,
            // A stage may still be sending what a dropped pipeline captured.
            Some(_) if us.terms.is_none() => false,
            Some(ours) if ours.is_released => holders(&leases).next().is_none(),
            Some(ours) => ours.holder != *us,
        };
        if must_write {
            failpoint::hold("prefix-found-free");
            self.write(Lease::held(us), shutdown)?;
            leases = self.leases_of_existing()?.unwrap_or_default();
        }
        if let Err(refusal) = self.check_first_is(us, &leases) {
            return self.write(Lease::released(us), shutdown).and(Err(refusal));
        }
        if holders(&leases).any(|holder| holder.is(us)) {
            // The earliest last: it may be our predecessor's, which is what puts us before the
            // others.
            let others: Vec<&Owner> = holders(&leases).filter(|holder| !holder.is(us)).collect();
            others
                .into_iter()
                .rev()
                .try_for_each(|other| self.write(Lease::released(other), shutdown))?;
        }
        Ok(true)
    }

    /// Frees the prefix, unless it is another pipeline's by now.
    pub fn release(&self, us: &Owner, shutdown: &Shutdown) -> Result<()> {
        let leases = self.leases()?.unwrap_or_default();
        let holds = holders(&leases).any(|holder| holder.is(us) && holder.journal <= us.journal);
        // A pipeline that an older pgwake ran has no lease, and its checkpoint would keep newcomers
        // off.
        let holds_by_checkpoint = leases.is_empty()
            && self.last_checkpoint_holder()?.as_ref() == Some(&us.pipeline_id)
            && self.create_owner_topic()?.is_some();
        if holds || holds_by_checkpoint {
            self.write(Lease::released(us), shutdown)
        } else {
            Ok(())
        }
    }

    /// The pipeline that has the lease.
    pub fn holder(&self) -> Result<Option<Owner>> {
        Ok(holders(&self.leases()?.unwrap_or_default()).next().cloned())
    }

    /// Refuses a prefix that any pipeline has. It creates and writes nothing.
    pub fn check_is_free(&self) -> Result<()> {
        let leases = self.leases()?.unwrap_or_default();
        match holders(&leases).next() {
            Some(owner) => Err(self.refusal(owner)),
            None if leases.is_empty() => self.check_no_checkpoint_but(None),
            None => Ok(()),
        }
    }

    fn check_first_is(&self, us: &Owner, leases: &[Lease]) -> Result<()> {
        match holders(leases).next() {
            Some(owner) if owner.is(us) && owner.journal > us.journal => {
                let cause = format!("topic prefix {} has passed to another directory", self.name);
                Err(Error::fenced(cause).remedy(
                    "go on in that one; if it is lost, an empty directory adopts the pipeline",
                ))
            }
            Some(owner) if !owner.is(us) && !owner.has_slot_of(us) => Err(self.refusal(owner)),
            _ => Ok(()),
        }
    }

    fn check_no_checkpoint_but(&self, us: Option<&Owner>) -> Result<()> {
        match self.last_checkpoint_holder()? {
            Some(id) if us.is_none_or(|us| us.pipeline_id != id) => {
                Err(self.refusal(format_args!(
                    "the pipeline whose manifest.json has the id {id}, \
                 which has recorded no database or slot"
                )))
            }
            _ => Ok(()),
        }
    }

    fn refusal(&self, owner: impl std::fmt::Display) -> Error {
        Error::precondition(format!("topic prefix {} belongs to {owner}", self.name)).remedy(
            format!(
                "pass another --topic-prefix, \
             or retire that pipeline with `pgwake drop` in its directory; \
             if it is gone for good, delete the topics {} and {}",
                self.owner_topic().name(),
                self.state_topic().name()
            ),
        )
    }

    /// The id of the pipeline that last wrote a checkpoint to the state topic.
    fn last_checkpoint_holder(&self) -> Result<Option<String>> {
        let topic = self.state_topic();
        topic.last_key_after(CHECKPOINT_KEY, &self.inspector(&topic)?)
    }

    /// The leases, in the order of their last writing. `None` if the topic is missing or may not be
    /// read.
    fn leases(&self) -> Result<Option<Vec<Lease>>> {
        let topic = self.owner_topic();
        let inspector = self.inspector(&topic)?;
        if topic.exists(&inspector)? {
            Ok(topic.values::<v1::Lease>(&inspector)?.map(convert_all))
        } else {
            Ok(None)
        }
    }

    /// The leases of a topic that is known to exist. A broker that does not list it yet must not
    /// pass for a free prefix.
    fn leases_of_existing(&self) -> Result<Option<Vec<Lease>>> {
        let topic = self.owner_topic();
        let stored = topic.values::<v1::Lease>(&self.inspector(&topic)?)?;
        Ok(stored.map(convert_all))
    }

    fn inspector(&self, topic: &StateTopic) -> Result<Inspector> {
        Inspector::new(&self.cluster, topic.name(), Isolation::Uncommitted)
    }

    /// Returns its leases, or `None` if the cluster does not allow it. A feed that ran without this
    /// topic must go on running.
    fn create_owner_topic(&self) -> Result<Option<Vec<Lease>>> {
        let topic = self.owner_topic();
        match Admin::new(&self.cluster)?.create(
            topic.name(),
            Some(1),
            &[("cleanup.policy", "compact")],
        ) {
            Ok(Creation::Existed | Creation::Created) => self.leases_of_existing(),
            Ok(Creation::Denied) => Ok(None),
            Err(error) if error.is_retryable() => Err(error),
            Err(error) => {
                warn!("{}", error.cause);
                Ok(None)
            }
        }
    }

    fn write(&self, lease: Lease, shutdown: &Shutdown) -> Result<()> {
        let mut producer = Producer::new(&self.cluster, None, BATCH_BYTES, shutdown)?;
        let key = format!("lease {}", lease.holder.pipeline_id);
        self.owner_topic()
            .write(&mut producer, &key, &v1::Lease::from(lease))?;
        producer.commit()
    }
}
