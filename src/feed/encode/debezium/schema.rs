//! Kafka Connect schemas, for the `debezium-schema` format. A key's schema is part of the bytes
//! that choose its partition, so members stand in the converter's order.

use serde::Serialize;
use serde_json::value::RawValue;

use super::encoding::Encoding;
use super::geometry::Figure;
use crate::feed::encode::encoder::DecimalMode;

/// What comes before the payload in a record's key and in its value.
pub struct Openings {
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

impl Openings {
    pub fn new(key: &Schema, value: &Schema) -> Self {
        Self {
            key: key.opening(),
            value: value.opening(),
        }
    }
}

/// Where a table's schema allows a null.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Nulls {
    /// Where Debezium's does.
    AsDeclared,
    /// In every column and every array.
    Anywhere,
}

/// A Kafka Connect schema, or one field of one.
#[derive(Clone, Default, Serialize)]
pub struct Schema {
    #[serde(rename = "type")]
    kind: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    fields: Option<Vec<Schema>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    items: Option<Box<Schema>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    keys: Option<Box<Schema>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    values: Option<Box<Schema>>,
    optional: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    version: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    doc: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    parameters: Option<Box<RawValue>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    default: Option<Box<RawValue>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<String>,
}

fn plain(kind: &'static str) -> Schema {
    Schema {
        kind,
        ..Schema::default()
    }
}

fn required(kind: &'static str, field: &str) -> Schema {
    plain(kind).field(field)
}

fn optional(kind: &'static str, field: &str) -> Schema {
    required(kind, field).optional(true)
}

pub fn structure(fields: impl IntoIterator<Item = Schema>) -> Schema {
    Schema {
        fields: Some(fields.into_iter().collect()),
        ..plain("struct")
    }
}

fn array(items: Schema) -> Schema {
    Schema {
        items: Some(Box::new(items)),
        ..plain("array")
    }
}

fn text_map(field: &str) -> Schema {
    let text = || Some(Box::new(plain("string")));
    Schema {
        keys: text(),
        values: text(),
        ..optional("map", field)
    }
}

impl Schema {
    pub fn optional(self, optional: bool) -> Self {
        Self { optional, ..self }
    }

    pub fn field(self, name: &str) -> Self {
        Self {
            field: Some(name.into()),
            ..self
        }
    }

    pub fn named(self, name: impl Into<String>, version: Option<u8>) -> Self {
        Self {
            name: Some(name.into()),
            version,
            ..self
        }
    }

    pub fn with_default(self, json: Option<String>) -> Self {
        Self {
            default: json.and_then(|json| RawValue::from_string(json).ok()),
            ..self
        }
    }

    fn semantic(self, name: &str) -> Self {
        self.named(format!("io.debezium.{name}"), Some(1))
    }

    fn doc(self, doc: &'static str) -> Self {
        Self {
            doc: Some(doc),
            ..self
        }
    }

    fn parameters(self, pairs: &[(&str, String)]) -> Self {
        let pair = |(name, value): &(&str, String)| {
            format!("\"{name}\":{}", serde_json::Value::from(&**value))
        };
        let object = format!(
            "{{{}}}",
            pairs.iter().map(pair).collect::<Vec<_>>().join(",")
        );
        Self {
            parameters: RawValue::from_string(object).ok(),
            ..self
        }
    }

    /// What comes before the payload in a key or a value. A closing brace comes after it.
    pub fn opening(&self) -> Vec<u8> {
        let schema = serde_json::to_string(self).expect("a schema holds only strings and numbers");
        format!("{{\"schema\":{schema},\"payload\":").into_bytes()
    }
}

/// Whether Debezium's schema lets an array of these hold a NULL.
pub fn elements_may_be_null(element: &Encoding) -> bool {
    !matches!(
        element,
        Encoding::Enum(_) | Encoding::Unknown | Encoding::Text(Some("Tsvector"))
    )
}

/// Debezium ignores NOT NULL on these.
pub fn is_always_optional(encoding: &Encoding) -> bool {
    matches!(encoding, Encoding::Geometry(figure) if *figure != Figure::Point)
}

/// The schema of a value in this encoding.
pub fn of_value(encoding: &Encoding, nulls: Nulls) -> Schema {
    let time = |kind, name| plain(kind).semantic(&format!("time.{name}"));
    let decimal = |parameters: &[(&str, String)]| {
        plain("bytes")
            .named("org.apache.kafka.connect.data.Decimal", Some(1))
            .parameters(parameters)
    };
    match encoding {
        Encoding::Bool => plain("boolean"),
        Encoding::Integer(16) => plain("int16"),
        Encoding::Integer(32) => plain("int32"),
        Encoding::Integer(_) => plain("int64"),
        Encoding::Float => plain("float"),
        Encoding::Double
        | Encoding::Numeric(DecimalMode::Double, _)
        | Encoding::Money(DecimalMode::Double) => plain("double"),
        Encoding::Text(None)
        | Encoding::Numeric(DecimalMode::String, _)
        | Encoding::Money(DecimalMode::String) => plain("string"),
        Encoding::Text(Some(name)) => plain("string").semantic(&format!("data.{name}")),
        Encoding::Enum(labels) => enumeration(labels.join(",")),
        Encoding::Hstore => plain("string").semantic("data.Json"),
        Encoding::Bytea | Encoding::Unknown => plain("bytes"),
        Encoding::Bits(length) => plain("bytes")
            .semantic("data.Bits")
            .parameters(&[("length", length.to_string())]),
        Encoding::Numeric(DecimalMode::Precise, Some((precision, scale))) => decimal(&[
            ("scale", scale.to_string()),
            ("connect.decimal.precision", precision.to_string()),
        ]),
        Encoding::Numeric(DecimalMode::Precise, None) => {
            structure([required("int32", "scale"), required("bytes", "value")])
                .semantic("data.VariableScaleDecimal")
                .doc("Variable scaled decimal")
        }
        Encoding::Money(DecimalMode::Precise) => decimal(&[("scale", "2".into())]),
        Encoding::Date => time("int32", "Date"),
        Encoding::Time { millis: true } => time("int32", "Time"),
        Encoding::Time { millis: false } => time("int64", "MicroTime"),
        Encoding::Timestamp { millis: true } => time("int64", "Timestamp"),
        Encoding::Timestamp { millis: false } => time("int64", "MicroTimestamp"),
        Encoding::ZonedTime => time("string", "ZonedTime"),
        Encoding::ZonedTimestamp { .. } => time("string", "ZonedTimestamp"),
        Encoding::Interval => time("int64", "MicroDuration"),
        Encoding::Geometry(figure) => of_figure(*figure),
        Encoding::Array { element, .. } => {
            let is_optional = nulls == Nulls::Anywhere || elements_may_be_null(element);
            array(of_value(element, nulls).optional(is_optional))
        }
        Encoding::Vector(element) => array(of_value(element, nulls)),
    }
}

fn enumeration(allowed: String) -> Schema {
    plain("string")
        .semantic("data.Enum")
        .parameters(&[("allowed", allowed)])
}

fn of_figure(figure: Figure) -> Schema {
    let number = |name| required("double", name);
    match figure {
        Figure::Point => structure([
            number("x"),
            number("y"),
            optional("bytes", "wkb"),
            optional("int32", "srid"),
        ])
        .semantic("data.geometry.Point")
        .doc("Geometry (POINT)"),
        Figure::Line => structure(["a", "b", "c"].map(number))
            .semantic("data.geometry.Line")
            .doc("Geometry (LINE)"),
        Figure::Circle => structure([of_figure(Figure::Point).field("center"), number("radius")])
            .semantic("data.geometry.Circle")
            .doc("Geometry (CIRCLE)"),
        Figure::Segment | Figure::Box | Figure::Path | Figure::Polygon => structure([
            required("bytes", "wkb"),
            optional("int32", "srid"),
            text_map("extensions"),
        ])
        .named("io.debezium.data.geometry.Geometry", Some(2))
        .doc("Geometry"),
    }
}

/// Debezium's fields, then ours.
fn source() -> Schema {
    let places =
        "true,first,first_in_data_collection,last_in_data_collection,last,false,incremental";
    let fields = [
        required("string", "version"),
        required("string", "connector"),
        required("string", "name"),
        required("int64", "ts_ms"),
        enumeration(places.into())
            .optional(true)
            .with_default(Some("\"false\"".into()))
            .field("snapshot"),
        required("string", "db"),
        optional("string", "sequence"),
        optional("int64", "ts_us"),
        optional("int64", "ts_ns"),
        required("string", "schema"),
        required("string", "table"),
        optional("int64", "txId"),
        optional("int64", "lsn"),
        optional("int64", "xmin"),
        optional("string", "origin"),
        optional("int64", "origin_lsn"),
        optional("int64", "xid64"),
        optional("int64", "commit_lsn"),
        optional("int64", "ordinal"),
        text_map("unfit"),
    ];
    structure(fields)
        .semantic("connector.postgresql.Source")
        .field("source")
}

fn transaction_block() -> Schema {
    let fields = [
        required("string", "id"),
        required("int64", "total_order"),
        required("int64", "data_collection_order"),
    ];
    structure(fields)
        .optional(true)
        .named("event.block", Some(1))
        .field("transaction")
}

/// Of the value of a record in a table's topic.
pub fn envelope(topic: &str, columns: Vec<Schema>) -> Schema {
    let row = structure(columns)
        .optional(true)
        .named(format!("{topic}.Value"), None);
    let fields = [
        row.clone().field("before"),
        row.field("after"),
        source(),
        transaction_block(),
        required("string", "op"),
    ];
    let times = ["ts_ms", "ts_us", "ts_ns"].map(|name| optional("int64", name));
    structure(fields.into_iter().chain(times)).named(format!("{topic}.Envelope"), Some(2))
}

/// Of a logical message's record.
pub fn message() -> Openings {
    let prefix = optional("string", "prefix");
    let content = structure([prefix.clone(), optional("bytes", "content")])
        .semantic("connector.postgresql.Message");
    let fields = [
        required("string", "op"),
        optional("int64", "ts_ms"),
        source(),
        transaction_block(),
        content.field("message"),
    ];
    Openings::new(
        &structure([prefix]).semantic("connector.postgresql.MessageKey"),
        &structure(fields).semantic("connector.postgresql.MessageValue"),
    )
}

/// Of a record in the transaction topic.
pub fn transaction() -> Openings {
    let count = structure([
        required("string", "data_collection"),
        required("int64", "event_count"),
    ]);
    let fields = [
        required("string", "status"),
        required("string", "id"),
        optional("int64", "event_count"),
        array(count.optional(true).named("event.collection", Some(1)))
            .optional(true)
            .field("data_collections"),
        required("int64", "ts_ms"),
    ];
    Openings::new(
        &structure([required("string", "id")]).semantic("connector.common.TransactionMetadataKey"),
        &structure(fields).semantic("connector.common.TransactionMetadataValue"),
    )
}
