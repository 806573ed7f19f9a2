//! The ratios of one run against their targets, printed and drawn.

use std::cell::OnceCell;
use std::fmt::Write;

use crate::connect::Connect;

const ROW: usize = 22;
const LEFT: f64 = 330.0;
/// The axis is logarithmic, from a quarter on.
const PIXELS_PER_DOUBLING: f64 = 52.0;

#[derive(Default)]
pub struct Chart {
    bars: Vec<(String, f64, Option<f64>)>,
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

    /// More is better.
    pub fn ratio(&mut self, name: &str, ratio: f64, target: Option<f64>) {
        let verdict = target.map(|target| {
            format!(
                " ({} {target})",
                if ratio >= target { "meets" } else { "MISSES" }
            )
        });
        println!("{name}: {ratio:.2}{}", verdict.unwrap_or_default());
        self.bars.push((name.into(), ratio, target));
    }

    pub fn svg(&self) -> Result<String, std::fmt::Error> {
        let (bottom, mut svg) = (ROW * self.bars.len() + 34, String::new());
        writeln!(
            svg,
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="820" height="{}" font-family="sans-serif" font-size="12">"#,
            bottom + 24
        )?;
        writeln!(
            svg,
            r#"<rect width="100%" height="100%" fill="white"/><text x="{LEFT}" y="18">Longer is better. A black mark is the target; amber misses it.</text>"#
        )?;
        for ratio in [0.25, 1.0, 4.0, 16.0, 64.0] {
            let (x, y) = (x(ratio), bottom + 14);
            writeln!(
                svg,
                r#"<path d="M{x} 28V{bottom}" stroke="lightgrey"/><text x="{x}" y="{y}" text-anchor="middle">{ratio}</text>"#
            )?;
        }
        for (nth, (name, ratio, target)) in self.bars.iter().enumerate() {
            let (y, colour) = (
                32 + ROW * nth,
                if target.is_some_and(|target| *ratio < target) {
                    "#e0a030"
                } else {
                    "#3c9cc4"
                },
            );
            let (width, label) = (x(*ratio) - LEFT, x(ratio.max(target.unwrap_or(0.0))) + 6.0);
            write!(
                svg,
                r#"<text x="{}" y="{}" text-anchor="end">{name}</text>"#,
                LEFT - 8.0,
                y + 12
            )?;
            write!(
                svg,
                r#"<rect x="{LEFT}" y="{y}" width="{width:.0}" height="16" fill="{colour}"/>"#
            )?;
            target.iter().try_for_each(|target| {
                write!(
                    svg,
                    r#"<path d="M{:.0} {}v20" stroke="black" stroke-width="2"/>"#,
                    x(*target),
                    y - 2
                )
            })?;
            writeln!(
                svg,
                r#"<text x="{label:.0}" y="{}">{ratio:.2}</text>"#,
                y + 12
            )?;
        }
        Ok(svg + "</svg>\n")
    }
}
