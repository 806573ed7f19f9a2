//! The ratios of one run: printed with their targets, and drawn without them for the docs.

use std::cell::OnceCell;
use std::fmt::Write;

use crate::connect::Connect;

const ROW: usize = 22;
const LEFT: f64 = 330.0;
const BAR_COLOUR: &str = "#3c9cc4";
/// The axis is logarithmic, from a quarter on.
const PIXELS_PER_DOUBLING: f64 = 52.0;

/// The ratios measured so far, and the Kafka Connect worker that they are measured against.
#[derive(Default)]
pub struct Chart {
    bars: Vec<(String, f64)>,
    connect: OnceCell<Connect>,
}

fn x(ratio: f64) -> f64 {
    LEFT + PIXELS_PER_DOUBLING * (4.0 * ratio).log2().clamp(0.0, 8.5)
}

impl Chart {
    /// One worker serves all parts.
    pub fn connect(&self) -> &Connect {
        self.connect.get_or_init(Connect::warm)
    }

    /// Prints a ratio and adds its bar. More is better.
    pub fn ratio(&mut self, name: &str, ratio: f64, target: Option<f64>) {
        let verdict = target.map(|target| {
            format!(
                " ({} {target})",
                if ratio >= target { "meets" } else { "MISSES" }
            )
        });
        println!("{name}: {ratio:.2}{}", verdict.unwrap_or_default());
        self.bars.push((name.into(), ratio));
    }

    pub fn svg(&self) -> Result<String, std::fmt::Error> {
        let bottom = ROW * self.bars.len() + 34;
        let height = bottom + 24;
        let mut svg = String::from(r#"<svg xmlns="http://www.w3.org/2000/svg" width="820" "#);
        writeln!(
            svg,
            r#"height="{height}" font-family="sans-serif" font-size="12">"#
        )?;
        svg += r#"<rect width="100%" height="100%" fill="white"/>"#;
        writeln!(svg, r#"<text x="{LEFT}" y="18">Longer is better.</text>"#)?;
        for ratio in [0.25, 1.0, 4.0, 16.0, 64.0] {
            let (x, y) = (x(ratio), bottom + 14);
            write!(svg, r#"<path d="M{x} 28V{bottom}" stroke="lightgrey"/>"#)?;
            writeln!(
                svg,
                r#"<text x="{x}" y="{y}" text-anchor="middle">{ratio}</text>"#
            )?;
        }
        for (nth, (name, ratio)) in self.bars.iter().enumerate() {
            let y = 32 + ROW * nth;
            let baseline = y + 12;
            let width = x(*ratio) - LEFT;
            write!(
                svg,
                r#"<text x="{}" y="{baseline}" text-anchor="end">{name}</text>"#,
                LEFT - 8.0
            )?;
            write!(
                svg,
                r#"<rect x="{LEFT}" y="{y}" width="{width:.0}" height="16" fill="{BAR_COLOUR}"/>"#
            )?;
            writeln!(
                svg,
                r#"<text x="{:.0}" y="{baseline}">{ratio:.2}</text>"#,
                x(*ratio) + 6.0
            )?;
        }
        Ok(svg + "</svg>\n")
    }
}
