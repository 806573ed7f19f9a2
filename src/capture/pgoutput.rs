//! Decodes pgoutput messages, protocols 1 to 3. Pure, and it borrows rows from its input.

use bytes::Buf;

use crate::journal::Op;
use crate::postgres::catalog::{MessageColumn, RelationMessage};
use crate::row::{TableOid, Tuple};
use crate::types::{Error, Lsn, Position, Result, TableName, Timestamp, Xid32};

/// The WAL record that commits or prepares a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ending {
    pub lsn: Lsn,
    pub end: Position,
    pub time: Timestamp,
}

/// One pgoutput message. `by` is the subtransaction or transaction that made a change; only
/// streamed chunks say it.
#[derive(Debug, PartialEq, Eq)]
pub enum Message<'a> {
    Begin {
        xid: Xid32,
        commit_lsn: Lsn,
    },
    Commit(Ending),
    Origin {
        lsn: Lsn,
        name: String,
    },
    Relation(RelationMessage),
    Type {
        oid: u32,
        schema: String,
        name: String,
    },
    Change {
        by: Option<Xid32>,
        table: TableOid,
        op: Op<'a>,
    },
    Truncate {
        by: Option<Xid32>,
        tables: Vec<TableOid>,
    },
    Logical {
        transactional: bool,
        prefix: String,
        content: &'a [u8],
    },
    StreamStart {
        xid: Xid32,
    },
    StreamStop,
    StreamCommit {
        xid: Xid32,
        ending: Ending,
    },
    StreamAbort {
        xid: Xid32,
        subxid: Xid32,
    },
    BeginPrepare {
        xid: Xid32,
    },
    /// Both Prepare and Stream Prepare.
    Prepare {
        xid: Xid32,
        gid: String,
        ending: Ending,
    },
    CommitPrepared {
        xid: Xid32,
        gid: String,
        ending: Ending,
    },
    RollbackPrepared {
        xid: Xid32,
        gid: String,
        end: Position,
        time: Timestamp,
    },
}

impl Message<'_> {
    /// The commit that this message is the first to announce.
    pub fn commit_lsn(&self) -> Option<Lsn> {
        match self {
            Self::Begin { commit_lsn, .. } => Some(*commit_lsn),
            Self::StreamCommit { ending, .. } | Self::CommitPrepared { ending, .. } => {
                Some(ending.lsn)
            }
            _ => None,
        }
    }
}

/// Decodes one whole message. `streamed` is true between Stream Start and Stream Stop, where
/// changes carry an xid.
pub fn decode(bytes: &[u8], streamed: bool) -> Result<Message<'_>> {
    let mut input = Input(bytes);
    let message = input.message(streamed).filter(|_| input.0.is_empty());
    message.ok_or_else(|| malformed(bytes))
}

fn malformed(bytes: &[u8]) -> Error {
    let tag = bytes.first().map_or('?', |&tag| tag as char);
    let length = bytes.len();
    Error::invalid_input(format!(
        "the source sent a pgoutput message {tag:?} of {length} bytes that is malformed"
    ))
    .remedy(
        "check that the source is Postgres 14 to 18, \
         and that names in it are valid in its encoding",
    )
}

/// What is left of a message. Each method takes one field, and is `None` if that is malformed.
struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn message(&mut self, streamed: bool) -> Option<Message<'a>> {
        let tag = self.u8()?;
        let by = if streamed && b"RYIUDTM".contains(&tag) {
            Some(self.xid()?)
        } else {
            None
        };
        Some(match tag {
            b'B' => {
                let commit_lsn = Lsn(self.u64()?);
                self.time()?;
                Message::Begin {
                    commit_lsn,
                    xid: self.xid()?,
                }
            }
            b'C' => Message::Commit(self.flags_and_ending()?),
            b'O' => Message::Origin {
                lsn: Lsn(self.u64()?),
                name: self.string()?,
            },
            b'R' => Message::Relation(self.relation()?),
            b'Y' => Message::Type {
                oid: self.u32()?,
                schema: self.string()?,
                name: self.string()?,
            },
            b'I' => Message::Change {
                by,
                table: self.table()?,
                op: Op::Insert(self.tuple(b"N")?),
            },
            b'U' => {
                let table = self.table()?;
                let old = if self.0.first() == Some(&b'N') {
                    None
                } else {
                    Some(self.tuple(b"KO")?)
                };
                Message::Change {
                    by,
                    table,
                    op: Op::Update {
                        old,
                        new: self.tuple(b"N")?,
                    },
                }
            }
            b'D' => Message::Change {
                by,
                table: self.table()?,
                op: Op::Delete(self.tuple(b"KO")?),
            },
            b'T' => {
                let count = self.u32()?;
                self.u8()?;
                Message::Truncate {
                    by,
                    tables: (0..count).map(|_| self.table()).collect::<Option<_>>()?,
                }
            }
            b'M' => {
                let transactional = self.u8()? & 1 == 1;
                self.u64()?;
                let prefix = self.string()?;
                let length = self.u32()? as usize;
                Message::Logical {
                    transactional,
                    prefix,
                    content: self.0.split_off(..length)?,
                }
            }
            b'S' => self
                .xid()
                .zip(self.u8())
                .map(|(xid, _first)| Message::StreamStart { xid })?,
            b'E' => Message::StreamStop,
            b'c' => Message::StreamCommit {
                xid: self.xid()?,
                ending: self.flags_and_ending()?,
            },
            b'A' => Message::StreamAbort {
                xid: self.xid()?,
                subxid: self.xid()?,
            },
            b'b' => {
                self.ending()?;
                self.xid()
                    .zip(self.string())
                    .map(|(xid, _gid)| Message::BeginPrepare { xid })?
            }
            b'P' | b'p' => Message::Prepare {
                ending: self.flags_and_ending()?,
                xid: self.xid()?,
                gid: self.string()?,
            },
            b'K' => Message::CommitPrepared {
                ending: self.flags_and_ending()?,
                xid: self.xid()?,
                gid: self.string()?,
            },
            b'r' => {
                // The end of the prepare and of the rollback, then the time of each.
                let end = self.flags_and_ending()?.end;
                Message::RollbackPrepared {
                    end,
                    time: self.time()?,
                    xid: self.xid()?,
                    gid: self.string()?,
                }
            }
            _ => return None,
        })
    }

    fn relation(&mut self) -> Option<RelationMessage> {
        let oid = self.table()?;
        let name = TableName {
            schema: self.string()?,
            table: self.string()?,
        };
        let full_identity = self.u8()? == b'f';
        let count = self.0.try_get_u16().ok()?;
        let column = |_| {
            let in_identity = self.u8()? & 1 == 1;
            Some(MessageColumn {
                in_identity,
                name: self.string()?,
                type_oid: self.u32()?,
                typmod: self.u32()? as i32,
            })
        };
        Some(RelationMessage {
            oid,
            name,
            full_identity,
            columns: (0..count).map(column).collect::<Option<_>>()?,
        })
    }

    fn tuple(&mut self, tags: &[u8]) -> Option<Tuple<'a>> {
        self.u8().filter(|tag| tags.contains(tag))?;
        let tuple;
        (tuple, self.0) = Tuple::split(self.0)?;
        Some(tuple)
    }

    fn flags_and_ending(&mut self) -> Option<Ending> {
        self.u8()?;
        self.ending()
    }

    fn ending(&mut self) -> Option<Ending> {
        Some(Ending {
            lsn: Lsn(self.u64()?),
            end: Position(self.u64()?),
            time: self.time()?,
        })
    }

    fn string(&mut self) -> Option<String> {
        let text = self.0.split_off(..memchr::memchr(0, self.0)?)?;
        self.u8()?;
        String::from_utf8(text.into()).ok()
    }

    fn time(&mut self) -> Option<Timestamp> {
        self.0.try_get_i64().ok().map(Timestamp::from_postgres)
    }

    fn table(&mut self) -> Option<TableOid> {
        self.u32().map(TableOid)
    }

    fn xid(&mut self) -> Option<Xid32> {
        self.u32().map(Xid32)
    }

    fn u64(&mut self) -> Option<u64> {
        self.0.try_get_u64().ok()
    }

    fn u32(&mut self) -> Option<u32> {
        self.0.try_get_u32().ok()
    }

    fn u8(&mut self) -> Option<u8> {
        self.0.try_get_u8().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::row::Cell;

    const UPDATE: &[u8] = b"U\0\0\x03\0\0\0\x40\x01K\0\x02t\0\0\0\x011nN\0\x02t\0\0\0\x012u";
    const LOGICAL: &[u8] = b"M\x01\0\0\0\0\0\0\0\x09app\0\0\0\0\x02hi";
    const ORIGIN: &[u8] = b"O\0\0\0\0\0\0\0\x09node\0";

    #[test]
    fn decodes_the_documented_layouts() {
        let Ok(Message::Change {
            by,
            table,
            op: Op::Update {
                old: Some(old),
                new,
            },
        }) = decode(UPDATE, true)
        else {
            panic!("not an update");
        };
        assert_eq!((by, table), (Some(Xid32(768)), TableOid(16385)));
        assert_eq!(old.cells(2), Ok(vec![Cell::Text(b"1"), Cell::Null]));
        assert_eq!(new.cells(2), Ok(vec![Cell::Text(b"2"), Cell::Unchanged]));
        let logical = Message::Logical {
            transactional: true,
            prefix: "app".into(),
            content: b"hi",
        };
        assert_eq!(decode(LOGICAL, false), Ok(logical));
        assert_eq!(
            decode(ORIGIN, false),
            Ok(Message::Origin {
                lsn: Lsn(9),
                name: "node".into()
            })
        );
    }

    #[test]
    fn refuses_a_message_that_is_cut_short_or_runs_over() {
        for (message, streamed) in [(UPDATE, true), (LOGICAL, false), (ORIGIN, false)] {
            for length in 0..message.len() {
                assert!(decode(&message[..length], streamed).is_err());
            }
            assert!(decode(&[message, b"x"].concat(), streamed).is_err());
        }
        assert!(decode(b"T\xFF\xFF\xFF\xFF\0", false).is_err());
    }
}
