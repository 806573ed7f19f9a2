//! What a format implements.

use crate::feed::event::ChangeEvent;
use crate::types::Result;

/// Gives events their bytes in one format. Topics, headers and tombstones are not its concern.
pub trait Encoder {
    /// Writes the event's key and value into `out`, which is empty. The same event must always
    /// give the same bytes: a key's bytes choose its partition, and a resend relies on that.
    fn encode(&mut self, event: &ChangeEvent<'_>, topic: &str, out: &mut Encoded) -> Result<()>;
}

/// The bytes of one event. The buffers are reused from one event to the next.
#[derive(Default)]
pub struct Encoded {
    /// Left empty for a record without a key.
    pub key: Vec<u8>,
    pub value: Vec<u8>,
    /// The key of a `RowChange`'s `other_key`, as its header carries it.
    pub other_key: Vec<u8>,
}

impl Encoded {
    pub fn clear(&mut self) {
        self.key.clear();
        self.value.clear();
        self.other_key.clear();
    }
}

/// The settings that encoders are made from.
pub struct EncoderOptions<'a> {
    pub topic_prefix: &'a str,
    pub publisher: &'a Publisher,
    pub decimal_mode: DecimalMode,
}

/// The value of `--decimal-mode`. As with `Format`, receipts store a variant's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum DecimalMode {
    /// The unscaled integer's bytes, in base 64
    Precise,
    /// A JSON number, rounded to 53 bits
    Double,
    /// Every digit, as text
    String,
}

/// The pipeline that sends the records, as they name it.
#[derive(Clone, Debug)]
pub struct Publisher {
    pub database: String,
    pub pipeline_id: String,
}
