//! The dead letters as a run has them: which culprit halts a stage now, and what a start outdates.

use super::open::OpenState;
use super::positions::Positions;
use crate::dead_letter::{Letter, LetterFile, STAGES};
use crate::types::{Result, Stage};

impl OpenState {
    /// The change that the stage cannot get past. For capture, that may also be a row which keeps a
    /// backfill from going on.
    pub fn culprit(&self, stage: Stage) -> Result<Option<Letter>> {
        let Some(file) = LetterFile::open(&self.directory.dead_letters())? else {
            return Ok(None);
        };
        let mut causes = Vec::from_iter(self.stages.halt(stage).map(|halt| halt.cause));
        if stage == Stage::Capture {
            let positions = Positions::of(self);
            causes.extend(positions.backfills.into_iter().filter_map(|it| it.obstacle));
            causes.extend(positions.resends.into_iter().filter_map(|it| it.obstacle));
        }
        let culprits = file.culprits(stage)?;
        let named_by = |cause: &String| {
            let is_named = |culprit: &&Letter| cause.contains(&culprit.description.to_string());
            culprits.iter().find(is_named).cloned()
        };
        Ok(causes.iter().find_map(named_by))
    }

    /// Makes the letters fit a run that is about to start. One that `is_first` may have other masks
    /// than the start that wrote them.
    pub fn prepare_letters(&self, is_first: bool) -> Result<()> {
        let Some(file) = LetterFile::open(&self.directory.dead_letters())? else {
            return Ok(());
        };
        if is_first {
            file.forget_values()?;
        }
        file.note_journal_end(self.journal.tail().position)?;
        self.forget_former_culprits()
    }

    /// Forgets the culprits that halt nothing, as at the start of a run none does. While nothing
    /// runs, `skip` has only the file to go by.
    pub fn forget_former_culprits(&self) -> Result<()> {
        let Some(file) = LetterFile::open(&self.directory.dead_letters())? else {
            return Ok(());
        };
        for stage in STAGES {
            file.forget_culprits(stage, self.culprit(stage)?.as_ref())?;
        }
        Ok(())
    }
}
