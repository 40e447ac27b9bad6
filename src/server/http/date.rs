//! The `Date` header, formatted once a second.

use std::io::Write;

use crate::base::clock::Clock;
use crate::base::time::Timestamp;

const LINE_BYTES: usize = "Date: Thu, 01 Jan 1970 00:00:00 GMT\r\n".len();
/// From 1970-01-01, which was a Thursday.
const WEEKDAYS: [&str; 7] = ["Thu", "Fri", "Sat", "Sun", "Mon", "Tue", "Wed"];
const MONTHS: [&str; 12] =
    ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
/// The end of the year 9999.
const SECONDS_MAX: u64 = 253_402_300_799;

pub(super) struct Date {
    second: u64,
    line: [u8; LINE_BYTES],
}

impl Default for Date {
    fn default() -> Self {
        Self { second: 0, line: line(Timestamp::EPOCH) }
    }
}

impl Date {
    #[inline]
    pub(super) fn refresh(&mut self, clock: &Clock) {
        let now = clock.now();
        if now.as_millis() / 1000 != self.second {
            *self =
                Self { second: now.as_millis() / 1000, line: line(clock.skew().onto_wall(now)) };
        }
    }

    #[inline(always)]
    pub(super) fn line(&self) -> &[u8; LINE_BYTES] {
        &self.line
    }
}

#[cold]
fn line(time: Timestamp) -> [u8; LINE_BYTES] {
    let seconds = (time.as_millis() / 1000).min(SECONDS_MAX);
    let (mut day, mut year, mut month) = (seconds / 86_400, 1970u64, 0);
    let weekday = WEEKDAYS[day as usize % 7];
    loop {
        let is_leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
        let days = [31, 28 + u64::from(is_leap), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31][month];
        if day < days {
            break;
        }
        (day, year, month) = (day - days, year + u64::from(month == 11), (month + 1) % 12);
    }
    let (day, month) = (day + 1, MONTHS[month]);
    let (hour, minute, second) = (seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
    let mut line = [0; LINE_BYTES];
    // Every field has a fixed width, so it fits.
    let _ = write!(
        &mut line[..],
        "Date: {weekday}, {day:02} {month} {year} {hour:02}:{minute:02}:{second:02} GMT\r\n"
    );
    line
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_are_those_of_the_calendar() {
        for (seconds, text) in [
            (784_111_777, "Sun, 06 Nov 1994 08:49:37"),
            (951_868_799, "Tue, 29 Feb 2000 23:59:59"),
            (4_107_542_400, "Mon, 01 Mar 2100 00:00:00"),
            (SECONDS_MAX + 5, "Fri, 31 Dec 9999 23:59:59"),
        ] {
            let line = line(Timestamp::from_millis(seconds * 1000));
            assert_eq!(std::str::from_utf8(&line).unwrap(), format!("Date: {text} GMT\r\n"));
        }
    }
}
