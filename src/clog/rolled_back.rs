//! The rolled-back rows of one xid, from the journal.

use std::collections::HashMap;
use std::io::Write;
use std::ops::ControlFlow;

use super::abort::AbortRecord;
use crate::journal::{Journal, Op, Reader, read_chain};
use crate::row::json::write_string;
use crate::row::{Layout, TableOid, Tuple};
use crate::types::{Error, Result};

/// Gives `each` a JSON object for each row; none if the stream showed none.
pub fn rolled_back_rows(
    journal: Journal,
    AbortRecord { abort, chain, .. }: &AbortRecord,
    mut each: impl FnMut(&[u8]) -> Result<ControlFlow<()>>,
) -> Result<()> {
    let Some(chain) = chain else { return Ok(()) };
    let mut reader = Reader::new(journal, chain.last)?;
    if !reader.retains(chain.start.batch) {
        let cause = format!(
            "the rows of xid {} have been trimmed from the journal",
            abort.xid
        );
        return Err(Error::not_found(cause).remedy(
            "`pgwake audit --xid` still has their counts; --journal-max-age and \
             --journal-max-size keep more",
        ));
    }
    let top = abort.parent.unwrap_or(abort.xid);
    let mut line = Vec::new();
    let mut layouts: HashMap<TableOid, Layout> = HashMap::new();
    let flow = read_chain(&mut reader, top, Some(chain.last), |relation, change, _| {
        let xid = change.subxid.unwrap_or(top);
        let (op, before, after) = match change.op {
            _ if abort.parent.is_some() && xid != abort.xid => {
                return Ok(ControlFlow::Continue(()));
            }
            Op::Insert(new) => ("c", None, Some(new)),
            Op::Update { old, new } => ("u", old, Some(new)),
            Op::Delete(old) => ("d", Some(old), None),
            Op::Truncate => ("t", None, None),
            _ => return Ok(ControlFlow::Continue(())),
        };
        let layout = layouts
            .entry(relation.oid)
            .or_insert_with(|| Layout::new(relation.clone()));
        if !layout.describes(relation) {
            *layout = Layout::new(relation.clone());
        }
        line.clear();
        write!(
            line,
            r#"{{"xid":{xid},"lsn":"{}","op":"{op}","table":"#,
            change.lsn
        )?;
        write_string(&mut line, relation.name.to_string().as_bytes());
        let old_columns = if relation.full_identity {
            Columns::All
        } else {
            Columns::Key
        };
        write_image(&mut line, layout, "before", before, old_columns)?;
        write_image(&mut line, layout, "after", after, Columns::All)?;
        line.push(b'}');
        each(&line)
    });
    flow.map(drop)
}

/// Which columns of a tuple the source has filled in.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Columns {
    All,
    Key,
}

/// Appends a row as the member `name`. A value that the source did not send is left out.
fn write_image(
    line: &mut Vec<u8>,
    layout: &Layout,
    name: &str,
    tuple: Option<Tuple<'_>>,
    columns: Columns,
) -> Result<()> {
    let relation = &layout.relation;
    write!(line, ",\"{name}\":")?;
    let Some(tuple) = tuple else {
        return Ok(line.write_all(b"null")?);
    };
    let cells = tuple.cells(relation.columns.len())?;
    layout.write_cells(
        line,
        (0..cells.len()).filter(|index| columns == Columns::All || relation.key.contains(index)),
        &cells,
    );
    Ok(())
}
