//! The kinds of value that a setting can have.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::str::FromStr;

use serde_json::Value as Json;

use crate::cli::text::{folded, nearest};
use crate::cli::units::{Count, Size, Span};

/// A value that is read from text, whether that came from a flag, a variable or the file.
pub(in crate::cli) trait Value: Sized {
    /// What `--help` calls it.
    const PLACEHOLDER: &str;

    /// The error says what was expected, and does not repeat `text`.
    fn parse(text: &str) -> Result<Self, String>;

    /// A form that `parse` reads back, or null if it is not set.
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

textual!(Size => "SIZE", Span => "DURATION", Address => "ADDR", CpuList => "LIST");

/// Implements [`Value`] for a type whose every value is listed, and named by `Display`.
macro_rules! choice {
    ($($type:ty => $placeholder:literal, $all:expr;)*) => {$(
        impl Value for $type {
            const PLACEHOLDER: &str = $placeholder;

            fn parse(text: &str) -> Result<Self, String> {
                let named = |choice: &Self| folded(&choice.to_string()) == folded(text);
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
    crate::Persistence => "MODE", crate::Persistence::ALL;
    crate::Fsync => "MODE", crate::Fsync::ALL;
    crate::IoMode => "MODE", crate::IoMode::ALL;
    LogFormat => "FORMAT", [LogFormat::Text, LogFormat::Json];
    tracing::Level => "LEVEL", {
        use tracing::Level;
        [Level::ERROR, Level::WARN, Level::INFO, Level::DEBUG, Level::TRACE]
    };
}

pub(super) fn expected_one_of(typed: &str, names: &[impl AsRef<str>]) -> String {
    let names: Vec<&str> = names.iter().map(AsRef::as_ref).collect();
    let hint = nearest(typed, &names).map(|(name, _)| format!("; the nearest is `{name}`"));
    format!("expected one of {}{}", names.join(", "), hint.unwrap_or_default())
}

impl<T: Value> Value for Option<T> {
    const PLACEHOLDER: &str = T::PLACEHOLDER;

    fn parse(text: &str) -> Result<Self, String> {
        match text.trim().to_lowercase().as_str() {
            "" | "none" | "off" | "never" => Ok(None),
            _ => T::parse(text).map(Some),
        }
    }

    fn show(&self) -> Json {
        self.as_ref().map_or(Json::Null, T::show)
    }
}

/// A value that the server works out unless it is given.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::cli) struct Auto<T>(pub(in crate::cli) Option<T>);

impl<T: Value> Value for Auto<T> {
    const PLACEHOLDER: &str = T::PLACEHOLDER;

    fn parse(text: &str) -> Result<Self, String> {
        Ok(Self(if folded(text) == "auto" { None } else { Some(T::parse(text)?) }))
    }

    fn show(&self) -> Json {
        self.0.as_ref().map_or_else(|| "auto".into(), T::show)
    }
}

impl Value for bool {
    const PLACEHOLDER: &str = "BOOL";

    fn parse(text: &str) -> Result<Self, String> {
        match folded(text).as_str() {
            "true" | "yes" | "on" | "1" => Ok(true),
            "false" | "no" | "off" | "0" => Ok(false),
            _ => Err(expected_one_of(text, &["true", "false"])),
        }
    }

    fn show(&self) -> Json {
        (*self).into()
    }
}

impl Value for Count {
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

/// A host and a port. A port alone means loopback.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::cli) struct Address {
    pub(in crate::cli) host: String,
    pub(in crate::cli) port: u16,
}

impl Address {
    /// The addresses that the host has, IPv4 first: every client of `localhost` tries that one.
    pub(in crate::cli) fn resolve(&self) -> std::io::Result<Vec<SocketAddr>> {
        let mut found: Vec<_> = match self.host.as_str() {
            "localhost" => vec![(Ipv4Addr::LOCALHOST, self.port).into()],
            host => (host, self.port).to_socket_addrs()?.collect(),
        };
        found.sort_by_key(SocketAddr::is_ipv6);
        if found.is_empty() { Err(std::io::Error::other("it has no address")) } else { Ok(found) }
    }

    pub(super) fn parse_host(text: &str) -> Result<String, String> {
        let host = text.trim();
        let host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
        let is_name = host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
        match host {
            "" => Ok(Ipv4Addr::UNSPECIFIED.to_string()),
            _ if is_name || host.parse::<IpAddr>().is_ok() => Ok(host.to_lowercase()),
            _ => Err("expected a host name or an IP address".into()),
        }
    }

    pub(super) fn parse_port(text: &str) -> Result<u16, String> {
        let port = text.parse().ok().and_then(|Count(port)| port.try_into().ok());
        port.ok_or_else(|| "expected a port from 0 to 65535".into())
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (host, port) = text.trim().rsplit_once(':').unwrap_or(("127.0.0.1", text));
        let is_bare_ipv6 = host.contains(':') && !host.starts_with('[');
        match (Self::parse_host(host), Self::parse_port(port)) {
            (Ok(host), Ok(port)) if !is_bare_ipv6 => Ok(Self { host, port }),
            _ => Err("expected an address such as 127.0.0.1:8080, [::1]:8080 or 8080".into()),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host.contains(':') {
            true => write!(formatter, "[{}]:{}", self.host, self.port),
            false => write!(formatter, "{}:{}", self.host, self.port),
        }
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
