//! Converts a recovery and a journal's name to and from their stored forms.

use super::v2;
use crate::capture::{JournalName, SourceBinding};
use crate::datadir::recovery::{Cause, NewJournal, Recovery, Witness};
use crate::types::format::{convert_both_ways, convert_fields};

fn convert<A, B: From<A>, All: FromIterator<B>>(all: impl IntoIterator<Item = A>) -> All {
    all.into_iter().map(B::from).collect()
}

convert_fields!(JournalName, v2::JournalName, { number, id, blind_until });

impl v2::JournalName {
    /// `None` for a pipeline's first journal.
    pub fn of(binding: &SourceBinding) -> Option<Self> {
        (binding.journal.number > 0).then(|| binding.journal.clone().into())
    }
}

convert_both_ways!(Recovery, v2::Recovery, |recovery| match recovery {
    Source::Resync {
        is_upgraded,
        former_slot,
    } => Self::Resync {
        is_upgraded,
        former_slot,
    },
    Source::NewJournal(new) => Self::NewJournal(Box::new((*new).into())),
});

convert_both_ways!(NewJournal, v2::NewJournal, |new| Self {
    cause: new.cause.into(),
    past: new.past,
    keeps_clog: new.keeps_clog,
    former_slot: new.former_slot,
    witness: new.witness.map(Into::into),
    tables: convert(new.tables),
    left: convert(new.left),
    withdrawn: (new.withdrawn.into_iter())
        .map(|(name, restriction)| (name.into(), restriction))
        .collect(),
    masked: new.masked.into(),
    takes_word: new.takes_word,
});

convert_both_ways!(Cause, v2::Cause, |cause| match cause {
    Source::JournalLost => Self::JournalLost,
    Source::HistoryEnded => Self::HistoryEnded,
});

convert_both_ways!(Witness, v2::Witness, |witness| Self {
    position: witness.position,
    unsettled: convert(witness.unsettled),
});

#[test]
fn a_recovery_keeps_its_bytes() {
    let masked = serde_json::to_string(&crate::journal::format::v2::Masked::from(
        crate::journal::Masked::default(),
    ));
    let new_journal = concat!(
        r#"{"new_journal":{"cause":"history_ended","past":1,"keeps_clog":false,"#,
        r#""former_slot":null,"witness":{"position":"0/64","unsettled":[]},"#,
        r#""tables":[{"schema":"public","table":"t"}],"left":[],"withdrawn":[],"#,
        r#""masked":MASKED,"takes_word":false}}"#
    );
    let resync = r#"{"resync":{"is_upgraded":true,"former_slot":"old"}}"#;
    for golden in [resync, &new_journal.replace("MASKED", &masked.unwrap())] {
        let read = Recovery::from(serde_json::from_str::<v2::Recovery>(golden).unwrap());
        let written = serde_json::to_string(&v2::Recovery::from(read));
        assert_eq!(written.unwrap(), golden);
    }
}
