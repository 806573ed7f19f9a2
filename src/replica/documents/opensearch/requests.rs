//! Keeps several bulk requests in flight, so that the cluster does not idle between waves.

use std::collections::{BTreeSet, VecDeque};
use std::ops::RangeInclusive;
use std::thread::ScopedJoinHandle;

use super::bulk::Item;
use crate::replica::mvcc::{TableId, VersionId};
use crate::runtime::join;
use crate::types::Result;

const IN_FLIGHT_MAX: usize = 4;
const REQUEST_BYTES_MIN: usize = 64 << 10;

/// A request's result: the tables that lack a document.
type Damaged = Result<Vec<TableId>>;

/// Sends each wave, up to the first empty one. Returns the tables that lack a document.
pub fn overlap(
    next_wave: &mut dyn FnMut() -> Result<Vec<Item>>,
    send: &(dyn Fn(&[Item]) -> Damaged + Sync),
) -> Result<BTreeSet<TableId>> {
    std::thread::scope(|scope| {
        let mut in_flight: VecDeque<(RangeInclusive<VersionId>, ScopedJoinHandle<'_, Damaged>)> =
            VecDeque::new();
        let mut damaged = BTreeSet::new();
        loop {
            let requests = split(next_wave()?);
            if requests.is_empty() {
                break;
            }
            for items in requests {
                let first = items[0].id;
                let last = items[items.len() - 1].id;
                // A write that overtook an earlier one to its version would find no document, or
                // another xmax.
                while (in_flight.len() >= IN_FLIGHT_MAX
                    || in_flight
                        .iter()
                        .any(|(ids, _)| *ids.start() <= last && first <= *ids.end()))
                    && let Some((_, oldest)) = in_flight.pop_front()
                {
                    damaged.extend(join(oldest)?);
                }
                in_flight.push_back((first..=last, scope.spawn(move || send(&items))));
            }
        }
        for (_, request) in in_flight {
            damaged.extend(join(request)?);
        }
        Ok(damaged)
    })
}

/// Splits a wave into requests of about equal size, none of them empty.
fn split(wave: Vec<Item>) -> Vec<Vec<Item>> {
    let all: usize = wave.iter().map(|item| item.lines.len()).sum();
    let share = (all / IN_FLIGHT_MAX + 1).max(REQUEST_BYTES_MIN);
    let mut requests: Vec<Vec<Item>> = Vec::new();
    let mut bytes = 0;
    for item in wave {
        let size = item.lines.len();
        match requests.last_mut() {
            // Apart, a version's items for two indexes would wait for each other.
            Some(open) if bytes < share || open.last().is_some_and(|last| last.id == item.id) => {
                open.push(item);
                bytes += size;
            }
            _ => {
                requests.push(vec![item]);
                bytes = size;
            }
        }
    }
    requests
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use parking_lot::Mutex;

    use super::*;
    use crate::replica::format::v1::WriteKind;

    #[test]
    fn a_slow_write_is_overtaken_only_by_those_to_other_versions() {
        let wave = |nth: u8, id| {
            vec![Item {
                table: TableId(1),
                id: VersionId(id),
                kind: WriteKind::Create,
                is_ahead_of_copy: false,
                lines: vec![nth],
            }]
        };
        let mut waves = [wave(0, 7), wave(1, 8), wave(2, 7)].into_iter();
        let done = Mutex::new(Vec::new());
        let send = |items: &[Item]| {
            if items[0].lines == [0] {
                while done.lock().is_empty() {
                    std::thread::yield_now();
                }
                std::thread::sleep(Duration::from_millis(50));
            }
            done.lock().push(items[0].lines[0]);
            Ok(Vec::new())
        };
        overlap(&mut || Ok(waves.next().unwrap_or_default()), &send).unwrap();
        assert_eq!(done.into_inner(), [1, 0, 2]);
    }
}
