//! Keeps several bulk requests under way, so that the cluster does not idle between waves.

use std::collections::{BTreeSet, VecDeque};
use std::ops::RangeInclusive;
use std::thread::ScopedJoinHandle;

use super::bulk::Item;
use crate::replica::mvcc::{TableId, VersionId};
use crate::runtime::join;
use crate::types::Result;

const AT_ONCE: usize = 4;
const BYTES_MIN: usize = 64 << 10;

type Damaged = Result<Vec<TableId>>;

/// Sends each wave, up to the first empty one. Returns the tables that lack a document.
pub fn overlap(
    next_wave: &mut dyn FnMut() -> Result<Vec<Item>>,
    send: &(dyn Fn(&[Item]) -> Damaged + Sync),
) -> Result<BTreeSet<TableId>> {
    std::thread::scope(|scope| {
        let mut under_way: VecDeque<(RangeInclusive<VersionId>, ScopedJoinHandle<'_, Damaged>)> =
            VecDeque::new();
        let mut damaged = BTreeSet::new();
        loop {
            let requests = split(next_wave()?);
            if requests.is_empty() {
                break;
            }
            for items in requests {
                let (first, last) = (items[0].id, items[items.len() - 1].id);
                // A write that overtook an earlier one to its version would find no document, or another xmax.
                while (under_way.len() >= AT_ONCE
                    || under_way
                        .iter()
                        .any(|(ids, _)| *ids.start() <= last && first <= *ids.end()))
                    && let Some((_, oldest)) = under_way.pop_front()
                {
                    damaged.extend(join(oldest)?);
                }
                under_way.push_back((first..=last, scope.spawn(move || send(&items))));
            }
        }
        for (_, request) in under_way {
            damaged.extend(join(request)?);
        }
        Ok(damaged)
    })
}

/// Into requests of about equal size, none of them empty.
fn split(wave: Vec<Item>) -> Vec<Vec<Item>> {
    let all: usize = wave.iter().map(|item| item.lines.len()).sum();
    let share = (all / AT_ONCE + 1).max(BYTES_MIN);
    let (mut requests, mut bytes) = (Vec::<Vec<Item>>::new(), 0);
    for item in wave {
        let size = item.lines.len();
        match requests.last_mut() {
            Some(open) if bytes < share => {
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
    use crate::replica::index::Kind;

    #[test]
    fn a_slow_write_is_overtaken_only_by_those_to_other_versions() {
        let wave = |nth: u8, id| {
            vec![Item {
                table: TableId(1),
                id: VersionId(id),
                kind: Kind::Create,
                lines: vec![nth],
            }]
        };
        let (mut waves, done) = (
            [wave(0, 7), wave(1, 8), wave(2, 7)].into_iter(),
            Mutex::new(Vec::new()),
        );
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
