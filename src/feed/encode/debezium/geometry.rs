//! The built-in geometric types, most of which travel as well-known binary.

use std::io::Write;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::decimal::write_float;

/// One of Postgres's geometric types.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Figure {
    Point,
    Line,
    Segment,
    Box,
    Path,
    Polygon,
    Circle,
}

const WKB_POINT: u32 = 1;
const WKB_LINE_STRING: u32 = 2;
const WKB_POLYGON: u32 = 3;

/// `header` is the figure's code and its counts.
fn wkb(header: &[u32], numbers: &[&str]) -> Option<String> {
    let mut bytes = vec![1];
    bytes.extend(header.iter().flat_map(|word| word.to_le_bytes()));
    for number in numbers {
        bytes.extend(number.parse::<f64>().ok()?.to_le_bytes());
    }
    Some(STANDARD.encode(bytes))
}

fn write_members(out: &mut Vec<u8>, members: &[(&str, &str)]) -> Option<()> {
    members.iter().try_for_each(|(before, number)| {
        out.extend_from_slice(before.as_bytes());
        write_float::<f64>(out, number)
    })
}

fn write_point(out: &mut Vec<u8>, x: &str, y: &str) -> Option<()> {
    write_members(out, &[("{\"x\":", x), (",\"y\":", y)])?;
    write!(
        out,
        r#","wkb":"{}","srid":null}}"#,
        wkb(&[WKB_POINT], &[x, y])?
    )
    .ok()
}

pub fn write(out: &mut Vec<u8>, figure: Figure, text: &str) -> Option<()> {
    let numbers: Vec<&str> = text
        .split(|c| "()[]{}<>,".contains(c))
        .filter(|part| !part.is_empty())
        .collect();
    let points = |numbers: &[&str]| numbers.len() as u32 / 2;
    let ring = |numbers: &[&str]| wkb(&[WKB_POLYGON, 1, points(numbers)], numbers);
    let chain = || wkb(&[WKB_LINE_STRING, points(&numbers)], &numbers);
    let (bytes, kind) = match (figure, &numbers[..]) {
        (Figure::Point, [x, y]) => return write_point(out, x, y),
        (Figure::Line, [a, b, c]) => {
            return write_members(out, &[("{\"a\":", a), (",\"b\":", b), (",\"c\":", c)])
                .map(|()| out.push(b'}'));
        }
        (Figure::Circle, [x, y, radius]) => {
            out.extend_from_slice(b"{\"center\":");
            write_point(out, x, y)?;
            return write_members(out, &[(",\"radius\":", radius)]).map(|()| out.push(b'}'));
        }
        (Figure::Segment, _) => (chain()?, "lseg"),
        (Figure::Path, _) if text.starts_with('(') => (chain()?, r#"path","closed":"true"#),
        (Figure::Path, _) => (chain()?, r#"path","closed":"false"#),
        (Figure::Box, &[x0, y0, x1, y1]) => {
            (ring(&[x0, y0, x0, y1, x1, y1, x1, y0, x0, y0])?, "box")
        }
        (Figure::Polygon, &[x, y, ..]) if numbers.ends_with(&[x, y]) => {
            (ring(&numbers)?, "polygon")
        }
        (Figure::Polygon, &[x, y, ..]) => (ring(&[&numbers[..], &[x, y]].concat())?, "polygon"),
        _ => return None,
    };
    write!(
        out,
        r#"{{"wkb":"{bytes}","srid":null,"extensions":{{"type":"{kind}"}}}}"#
    )
    .ok()
}
