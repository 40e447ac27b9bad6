//! The kinds of value that a setting can have.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use serde_json::Value as Json;

use crate::cli::address::HostPort;
use crate::cli::text::{expected_one_of, normalized};
use crate::cli::units::{Quantity, Size, TimeSpan};

/// A value that is read from text, whether that came from a flag, a variable or the file.
pub(in crate::cli) trait Value: Sized {
    /// What `--help` calls the value.
    const PLACEHOLDER: &str;

    /// The error says what was expected, and does not repeat `text`.
    fn parse(text: &str) -> Result<Self, String>;

    /// A form that `parse` reads back, or null for a setting that is unset.
    fn show(&self) -> Json;

    /// Every valid spelling, if there are only a few.
    fn choices() -> Vec<String> {
        Vec::new()
    }
}

/// Implements [`Value`] through `FromStr` and `Display`.
macro_rules! textual {
    ($($type:ty => $placeholder:literal),*) => {$(
        impl Value for $type {
            const PLACEHOLDER: &str = $placeholder;

            fn parse(text: &str) -> Result<Self, String> {
                text.parse()
            }

            fn show(&self) -> Json {
                self.to_string().into()
            }
        }
    )*};
}

textual!(Size => "SIZE", TimeSpan => "DURATION", HostPort => "ADDR", CpuList => "LIST");

/// Implements [`Value`] for a type whose every value is listed, and named by `Display`. A choice
/// named `no` also answers to `false` and `off`, which is what YAML tools make of that word.
macro_rules! choice {
    ($($type:ty => $placeholder:literal, $all:expr;)*) => {$(
        impl Value for $type {
            const PLACEHOLDER: &str = $placeholder;

            fn parse(text: &str) -> Result<Self, String> {
                let name = if means_no(text) { "no".into() } else { normalized(text) };
                let named = |choice: &Self| normalized(&choice.to_string()) == name;
                $all.iter().copied().find(named).ok_or_else(|| expected_one_of(text, &Self::choices()))
            }

            fn show(&self) -> Json {
                self.to_string().to_lowercase().into()
            }

            fn choices() -> Vec<String> {
                $all.iter().map(|choice| choice.to_string().to_lowercase()).collect()
            }
        }
    )*};
}

choice! {
    crate::Eviction => "NAME", crate::Eviction::ALL;
    crate::EvictKeys => "WHICH", crate::EvictKeys::ALL;
    crate::Persistence => "MODE", crate::Persistence::ALL;
    crate::Fsync => "MODE", crate::Fsync::ALL;
    crate::IoMode => "MODE", crate::IoMode::ALL;
    LogFormat => "FORMAT", [LogFormat::Text, LogFormat::Json];
    tracing::Level => "LEVEL", {
        use tracing::Level;
        [Level::ERROR, Level::WARN, Level::INFO, Level::DEBUG, Level::TRACE]
    };
}

fn means_no(text: &str) -> bool {
    matches!(normalized(text).as_str(), "no" | "false" | "off")
}

impl<T: Value> Value for Option<T> {
    const PLACEHOLDER: &str = T::PLACEHOLDER;

    fn parse(text: &str) -> Result<Self, String> {
        match text.trim().to_lowercase().as_str() {
            // `--password-file "$UNSET"` must not quietly mean no password.
            "" => Err("it is empty; write `none` to leave it unset".into()),
            "none" | "off" | "never" => Ok(None),
            _ => match T::parse(text) {
                // Only after `T` has refused the word, since `no` can be a path.
                Err(_) if means_no(text) => Ok(None),
                parsed => parsed.map(Some),
            },
        }
    }

    fn show(&self) -> Json {
        self.as_ref().map_or(Json::Null, T::show)
    }
}

/// A value that the server works out unless the user gives one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::cli) struct Auto<T>(pub(in crate::cli) Option<T>);

impl<T: Value> Value for Auto<T> {
    const PLACEHOLDER: &str = T::PLACEHOLDER;

    fn parse(text: &str) -> Result<Self, String> {
        Ok(Self(if normalized(text) == "auto" { None } else { Some(T::parse(text)?) }))
    }

    fn show(&self) -> Json {
        self.0.as_ref().map_or_else(|| "auto".into(), T::show)
    }
}

impl Value for bool {
    const PLACEHOLDER: &str = "BOOL";

    fn parse(text: &str) -> Result<Self, String> {
        match normalized(text).as_str() {
            "true" | "yes" | "on" | "1" => Ok(true),
            "false" | "no" | "off" | "0" => Ok(false),
            _ => Err(expected_one_of(text, &["true", "false"])),
        }
    }

    fn show(&self) -> Json {
        (*self).into()
    }
}

impl Value for Quantity {
    const PLACEHOLDER: &str = "N";

    fn parse(text: &str) -> Result<Self, String> {
        text.parse()
    }

    fn show(&self) -> Json {
        self.0.into()
    }
}

impl Value for PathBuf {
    const PLACEHOLDER: &str = "PATH";

    fn parse(text: &str) -> Result<Self, String> {
        // No shell expands a tilde in the file, in a variable or after `--flag=`.
        Ok(match (text.strip_prefix("~/"), std::env::home_dir()) {
            (Some(rest), Some(home)) => home.join(rest),
            _ => text.into(),
        })
    }

    fn show(&self) -> Json {
        self.to_string_lossy().into()
    }
}

/// A share from 0 to 1, or a percentage.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::cli) struct Fraction(pub(in crate::cli) f64);

impl Value for Fraction {
    const PLACEHOLDER: &str = "FRACTION";

    fn parse(text: &str) -> Result<Self, String> {
        let share = match text.trim().strip_suffix('%') {
            Some(percent) => percent.trim().parse().map(|percent: f64| percent / 100.0),
            None => text.trim().parse(),
        };
        let share = share.ok().filter(|share| (0.0..=1.0).contains(share));
        share.map(Self).ok_or_else(|| "expected a share from 0 to 1, such as 0.4 or 40%".into())
    }

    fn show(&self) -> Json {
        self.0.into()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::cli) enum LogFormat {
    Text,
    Json,
}

impl fmt::Display for LogFormat {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Text => "text",
            Self::Json => "json",
        })
    }
}

/// CPU numbers and ranges, in order. They may repeat.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::cli) struct CpuList(pub(in crate::cli) Vec<usize>);

impl FromStr for CpuList {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let cpu = |text: &str| text.trim().parse().ok().filter(|&n| n < libc::CPU_SETSIZE as usize);
        let range = |item: &str| {
            let (first, last) = item.split_once('-').unwrap_or((item, item));
            Some(cpu(first)?..=cpu(last)?).filter(|range| !range.is_empty())
        };
        let ranges: Option<Vec<_>> = text.split(',').map(range).collect();
        let ranges = ranges.ok_or("expected CPU numbers below 1024, such as 0-3 or 0,1,0,1")?;
        Ok(Self(ranges.into_iter().flatten().collect()))
    }
}

impl fmt::Display for CpuList {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let numbers: Vec<_> = self.0.iter().map(usize::to_string).collect();
        formatter.write_str(&numbers.join(","))
    }
}
