//! The destinations that a directory has fed: the present one, and the others, which are kept aside
//! so that each can go on from its own checkpoint.
//!
//! `destination.json` says whose `feed.json`, `receipts.json` and `topics.json` are. A change of
//! destination takes effect when that file is replaced:
//!
//! 1. All four files are copied aside.
//! 2. `destination.json` becomes the other destination's, marked as unpacking.
//! 3. The other three follow, and the mark is removed. After a kill this step is repeated.

use std::path::{Path, PathBuf};

use tracing::info;

use super::attachment::{Attachment, Inheritance, PendingFill, Site, Standing};
use super::debts::Debts;
use super::receipts::Receipts;
use crate::runtime::{failpoint, files};
use crate::types::{Context, Error, Position, Result};

/// The paths of a data directory's destinations. Only the process that runs there changes them.
#[derive(Clone)]
pub struct Destinations {
    pub attachment: PathBuf,
    pub checkpoint: PathBuf,
    pub receipts: PathBuf,
    pub claims: PathBuf,
    /// It has a folder for each of the others.
    pub aside: PathBuf,
}

/// The destination that a run's settings name.
pub struct Named {
    /// Without a cluster id.
    pub site: Site,
    pub pipeline_id: String,
    pub encoding: String,
}

impl Named {
    fn attachment(&self, standing: Standing) -> Attachment {
        Attachment {
            site: self.site.clone(),
            pipeline_id: self.pipeline_id.clone(),
            standing,
            encoding: self.encoding.clone(),
            mixed_before: Position::default(),
            debts: Debts::default(),
            is_unpacking: false,
        }
    }
}

fn within(folder: &Path, file: &Path) -> PathBuf {
    folder.join(file.file_name().unwrap_or_default())
}

/// Makes `to` what `from` is, durably, even if that is missing.
fn copy(from: &Path, to: &Path) -> Result<()> {
    if from.exists() {
        let staging = to.with_extension("new");
        std::fs::copy(from, &staging).context(|| format!("cannot write {}", to.display()))?;
        files::sync_tree(&staging)?;
        std::fs::rename(staging, to)?;
    } else {
        files::remove(to)?;
    }
    files::sync_parent(to)
}

impl Destinations {
    pub fn present(&self) -> Result<Option<Attachment>> {
        Attachment::load(&self.attachment)
    }

    pub fn pending(&self) -> Result<Option<PendingFill>> {
        Ok(self.present()?.and_then(|present| present.pending()))
    }

    pub(super) fn expect_present(&self) -> Result<Attachment> {
        self.present()?.ok_or_else(|| {
            Error::precondition(format!("{} is gone", self.attachment.display()))
                .remedy("start pgwake again")
        })
    }

    pub(super) fn save(&self, present: &Attachment) -> Result<()> {
        present.save(&self.attachment)
    }

    /// Whether the present destination has all that the journal had for it up to its checkpoint.
    pub fn is_level(&self) -> Result<bool> {
        let receipts = Receipts::load(&self.receipts)?.unwrap_or_default();
        let is_level = |it: Attachment| it.standing == Standing::Attached && !it.debts.is_owed();
        Ok(self.present()?.is_some_and(is_level) && receipts.gaps().next().is_none())
    }

    /// Every destination whose prefix the directory may hold, the present one first.
    pub fn sites(&self) -> Result<Vec<Site>> {
        let all = self.present()?.into_iter().chain(self.others()?);
        Ok(all.map(|each| each.site).collect())
    }

    /// Says whose the files are, unless that is known. It is for those of a release that had one
    /// destination, and for the destination of a first start, which begins with the journal.
    pub fn presume(&self, named: &Named) -> Result<()> {
        if self.attachment.exists() {
            return Ok(());
        }
        let mut present = named.attachment(Standing::Attached);
        present.site.cluster_id = Receipts::load(&self.receipts)?.and_then(|it| it.cluster_id);
        self.save(&present)
    }

    /// Makes the prefix that a run names the present one, before any stage starts. Which cluster
    /// has it is settled once the feed connects.
    pub fn select(&self, named: &Named) -> Result<()> {
        let Site {
            prefix, brokers, ..
        } = &named.site;
        let mut present = match self.present()? {
            Some(present) => self.unpack(present)?,
            None => named.attachment(Standing::New),
        };
        if present.site.prefix != *prefix {
            let others = self.others()?.into_iter();
            let known = others.filter(|other| other.site.prefix == *prefix);
            let known = known.max_by_key(|other| other.site.brokers == *brokers);
            info!(
                "the feed moves from prefix {} to {prefix}; the old topics stay as they are",
                present.site.prefix
            );
            present = self.switch(&present, known, named)?;
        }
        self.settle(present, named).map(drop)
    }

    /// Tells the feed, after `select` and before it first runs on a new journal, what the present
    /// destination's topics have. The journal should begin with no copy.
    pub fn inherit(&self, inheritance: Inheritance) -> Result<()> {
        let mut present = self.expect_present()?;
        present.standing = Standing::Heir(inheritance);
        self.forget_journal()?;
        self.save(&present)
    }

    /// The claims go too: a table that the new journal lacks would pass for one that was dropped.
    fn forget_journal(&self) -> Result<()> {
        self.files().into_iter().try_for_each(files::remove)
    }

    /// Saves `present` as it stands under this run's journal and encoding.
    pub(super) fn settle(&self, mut present: Attachment, named: &Named) -> Result<Attachment> {
        let has_run = self.checkpoint.exists();
        if present.pipeline_id != named.pipeline_id {
            let encoding = Some((present.encoding.clone(), present.mixed_before));
            present = Attachment {
                site: present.site,
                ..named.attachment(Standing::Heir(Inheritance {
                    encoding,
                    ..Inheritance::default()
                }))
            };
            self.forget_journal()?;
        }
        let before = std::mem::replace(&mut present.encoding, named.encoding.clone());
        if has_run {
            present.note_encoding(&before, present.mixed_before);
        }
        self.save(&present).map(|()| present)
    }

    /// Puts `present` aside, and in its place one that is `known`, or else a new one.
    pub(super) fn switch(
        &self,
        present: &Attachment,
        known: Option<Attachment>,
        named: &Named,
    ) -> Result<Attachment> {
        self.copy_aside(present)?;
        let mut next = match known {
            Some(known) => known,
            None => {
                files::remove(&self.folder(&named.site))?;
                named.attachment(Standing::New)
            }
        };
        next.is_unpacking = true;
        self.save(&next)?;
        failpoint::hold("destination-switched");
        self.unpack(next)
    }

    pub(super) fn copy_aside(&self, present: &Attachment) -> Result<()> {
        let folder = self.folder(&present.site);
        files::create_directory(&self.aside)?;
        files::create_directory(&folder)?;
        for file in self.files() {
            copy(file, &within(&folder, file))?;
        }
        present.save(&within(&folder, &self.attachment))
    }

    pub(super) fn unpack(&self, mut present: Attachment) -> Result<Attachment> {
        let folder = self.folder(&present.site);
        if std::mem::take(&mut present.is_unpacking) {
            for file in self.files() {
                copy(&within(&folder, file), file)?;
            }
            self.save(&present)?;
        }
        // What is there is out of date from now on.
        files::remove(&folder).map(|()| present)
    }

    pub(super) fn others(&self) -> Result<Vec<Attachment>> {
        let mut others = Vec::new();
        if self.aside.exists() {
            for entry in self.aside.read_dir().context(|| self.aside.display())? {
                let folder = entry?.path();
                if folder.is_dir() {
                    others.extend(Attachment::load(&within(&folder, &self.attachment))?);
                }
            }
        }
        Ok(others)
    }

    fn files(&self) -> [&Path; 3] {
        [&self.checkpoint, &self.receipts, &self.claims]
    }

    /// A cluster's id may be any text, and a file system may ignore case, so the name has a hash.
    fn folder(&self, site: &Site) -> PathBuf {
        let id = site.cluster_id.as_deref().unwrap_or_default();
        let hash = crc32fast::hash(format!("{} {id}", site.prefix).as_bytes());
        self.aside.join(format!("{}-{hash:08x}", site.prefix))
    }
}
